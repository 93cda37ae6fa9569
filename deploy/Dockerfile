# From the repository's root: docker build -f deploy/Dockerfile -t graphcube .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked && cp target/release/graphcube /usr/local/bin/

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --home-dir /var/lib/graphcube --create-home graphcube
COPY --from=build /usr/local/bin/graphcube /usr/local/bin/
USER 10001
WORKDIR /var/lib/graphcube
ENTRYPOINT ["graphcube"]
