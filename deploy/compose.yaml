# A whole deployment to try out: GRAPHCUBE_TOKEN=… docker compose -f deploy/compose.yaml up --build
# The S3 server keeps its objects in memory. For real data, point the AWS_ variables at your own store.
name: graphcube

x-s3: &s3
  AWS_ACCESS_KEY_ID: demo
  AWS_SECRET_ACCESS_KEY: demo
  AWS_REGION: us-east-1
  AWS_ENDPOINT_URL: http://s3:5000
  AWS_ALLOW_HTTP: "true"

x-graphcube: &graphcube
  image: graphcube
  pull_policy: never
  restart: on-failure
  environment:
    <<: *s3
    GRAPHCUBE_TOKEN: ${GRAPHCUBE_TOKEN:?choose a token for clients}

services:
  s3:
    image: motoserver/moto:5.1.0

  upload:
    image: amazon/aws-cli:2.27.0
    depends_on: [s3]
    restart: on-failure
    environment: *s3
    volumes: ["../examples/pagrol:/pagrol:ro"]
    entrypoint: [sh, -c, "aws s3 mb s3://lake && aws s3 sync /pagrol s3://lake/pagrol --exclude '.*'"]

  scheduler:
    <<: *graphcube
    build: { context: .., dockerfile: deploy/Dockerfile }
    command: [scheduler, --bind, "0.0.0.0:50050", --state, jobs]
    volumes: ["jobs:/var/lib/graphcube"]

  executor:
    <<: *graphcube
    depends_on: [scheduler]
    command: [executor, --scheduler, "scheduler:50050", --bind, 0.0.0.0, --threads, "2", --memory, 1GB]
    environment: *s3
    deploy:
      replicas: 2
      resources: { limits: { memory: 1536M } }

  coordinator:
    <<: *graphcube
    depends_on:
      executor: { condition: service_started }
      upload: { condition: service_completed_successfully }
    command:
      - serve
      - /etc/graphcube/cube.toml
      - --cluster=scheduler:50050
      - --http=0.0.0.0:8080
      - --postgres=0.0.0.0:5433
      - --flight=0.0.0.0:32010
    volumes: ["./cube.toml:/etc/graphcube/cube.toml:ro"]
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:5433:5433", "127.0.0.1:32010:32010"]
    stop_grace_period: 30s

volumes:
  jobs:
