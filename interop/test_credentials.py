"""Where credentials come from, Azure against Azurite, and certificates between a cluster's processes."""

import base64
import hashlib
import hmac
import http.client
import json
import shutil
import socket
import ssl
import subprocess
import threading
from contextlib import closing, suppress
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trustme
from moto.server import ThreadedMotoServer

from conftest import eventually, write_graph
from test_cluster import Lake

COUNT = "SELECT count(*) AS n FROM calls"
PROFILES = """
[default]
endpoint_url = {endpoint}
aws_access_key_id = of-default
aws_secret_access_key = dummy

[profile command]
endpoint_url = {endpoint}
credential_process = echo '{{"Version": 1, "AccessKeyId": "of-command", "SecretAccessKey": "dummy"}}'

[profile role]
endpoint_url = {endpoint}
role_arn = arn:aws:iam::123456789012:role/builder
source_profile = default

[profile work]
endpoint_url = {endpoint}
sso_session = company
sso_account_id = 123456789012
sso_role_name = builder

[sso-session company]
sso_region = us-east-1
sso_start_url = {portal}/start
"""


class Portal(BaseHTTPRequestHandler):
    """What SSO gives for the token that `aws sso login` has left."""

    def do_GET(self):
        keys = {"accessKeyId": "of-sso", "secretAccessKey": "dummy", "sessionToken": "dummy"}
        body = json.dumps({"roleCredentials": keys | {"expiration": 4_000_000_000_000}}).encode()
        self.send_response(200 if self.headers["x-amz-sso_bearer_token"] == "signed-in" else 401)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def lake(start):
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    start.env |= {"AWS_EC2_METADATA_DISABLED": "true", "HOME": str(start.folder)}
    lake = Lake(start, server.get_host_and_port())
    yield lake
    lake.proxy.close()
    server.stop()


def test_profiles_roles_and_sso(lake, start):
    portal = ThreadingHTTPServer(("127.0.0.1", 0), Portal)
    threading.Thread(target=portal.serve_forever, daemon=True).start()
    endpoint, address = start.env["AWS_ENDPOINT"], f"http://127.0.0.1:{portal.server_port}"
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_ENDPOINT", "AWS_REGION"):
        del start.env[name]
    # Whatever is not sent to one of these two gets no further than the portal either.
    start.env |= {"AWS_ENDPOINT_URL_SSO": address, "AWS_ENDPOINT_URL_STS": endpoint, "HTTPS_PROXY": address}
    assert "no credentials" in start("status", *lake.cube).failure()
    (start.folder / ".aws/sso/cache").mkdir(parents=True)
    (start.folder / ".aws/config").write_text(PROFILES.format(endpoint=endpoint, portal=address))
    assert "no AWS profile `wrok`" in start("status", *lake.cube, AWS_PROFILE="wrok").failure()
    assert "aws sso login" in start("status", *lake.cube, AWS_PROFILE="work").failure()
    token = start.folder / f".aws/sso/cache/{hashlib.sha1(b'company').hexdigest()}.json"
    token.write_text(json.dumps({"accessToken": "signed-in", "expiresAt": "2096-01-01T00:00:00Z"}))

    senders = []
    lake.proxy.fault_for = lambda request, sender: senders.append(sender)
    keys = {"AWS_ACCESS_KEY_ID": "of-environment", "AWS_SECRET_ACCESS_KEY": "dummy"}
    for env, key in (
        ({}, "of-default"),
        ({"AWS_PROFILE": "command"}, "of-command"),
        ({"AWS_PROFILE": "role"}, "ASIA"),
        ({"AWS_PROFILE": "work"}, "of-sso"),
        ({"AWS_PROFILE": "work"} | keys, "of-environment"),
    ):
        assert start.json("status", *lake.cube, **env)["version"] is None
        assert senders[-1].startswith(key)
    portal.shutdown()


def test_an_endpoint_without_tls_names_the_setting_that_allows_it(lake, start):
    del start.env["AWS_ALLOW_HTTP"]
    refused = start("build", *lake.cube)
    assert "AWS_ALLOW_HTTP=true" in refused.failure() and refused.popen.returncode == 2


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def azure(start):
    """Azurite with the container `lake`, in an account whose key is a dummy."""
    program = shutil.which("azurite-blob")
    assert program, "install Azurite with `npm install --global azurite`"
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port, key = probe.getsockname()[1], base64.b64encode(b"dummy").decode()
    flags = ["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck", "--silent"]
    command = [program, "--blobHost", "127.0.0.1", "--blobPort", str(port), *flags]
    env = start.env | {"AZURITE_ACCOUNTS": f"dummy:{key}"}
    with subprocess.Popen(command, cwd=start.folder, env=env, stdout=subprocess.DEVNULL) as server:
        try:
            eventually(lambda: is_listening(port))
            headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2023-11-03"}
            lines = [f"{name}:{value}" for name, value in headers.items()]
            signed = "\n".join(["PUT", *[""] * 11, *lines, "/dummy/dummy/lake", "restype:container"])
            signature = base64.b64encode(hmac.digest(b"dummy", signed.encode(), "sha256")).decode()
            with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
                headers["Authorization"] = f"SharedKey dummy:{signature}"
                connection.request("PUT", "/dummy/lake?restype=container", headers=headers)
                assert connection.getresponse().status == 201
            start.env = {
                name: value for name, value in start.env.items() if not name.startswith("AZURE_")
            } | {
                "AZURE_STORAGE_ACCOUNT_NAME": "dummy",
                "AZURE_STORAGE_ACCOUNT_KEY": key,
                "AZURE_STORAGE_ENDPOINT": f"http://127.0.0.1:{port}/dummy",
            }
            yield
        finally:
            server.kill()


@pytest.mark.usefixtures("azure")
def test_a_store_in_azure_is_built_refreshed_rolled_back_and_collected(start):
    write_graph(start.folder)
    spec = start.folder / "cube.toml"
    spec.write_text(spec.read_text().replace("calls.csv", "calls*.csv") + '[refresh]\nkeep = "0s"\n')
    cube = (spec, "--store", "az://lake/cube")
    assert "AZURE_ALLOW_HTTP=true" in start("build", *cube).failure()
    start.env["AZURE_ALLOW_HTTP"] = "true"
    assert [start.json("build", *cube)["mode"] for _ in range(2)] == ["full", "unchanged"]
    shutil.copy(start.folder / "calls.csv", start.folder / "calls-2.csv")
    assert start.json("build", *cube)["mode"] == "incremental"
    assert (
        start.json("query", *cube, COUNT) == start.json("query", *cube, COUNT, "--no-views") == [{"n": 6000}]
    )
    assert start.json("rollback", *cube, "--to", 1)["version"] == 3
    assert start.json("gc", *cube)["versions"] == [1, 2]
    assert start.json("verify", *cube)["damaged"] == []
    assert start.json("query", *cube, COUNT) == [{"n": 3000}]


def issue(folder, authority, trusted):
    folder.mkdir()
    own = authority.issue_cert("graphcube")
    trusted.cert_pem.write_to_path(folder / "ca.crt")
    own.cert_chain_pems[0].write_to_path(folder / "tls.crt")
    own.private_key_pem.write_to_path(folder / "tls.key")
    return folder


def answers(address, certificates, shows_own=True):
    """Whether an HTTP request gets any answer: in the clear, or over TLS with or without a certificate."""
    with suppress(OSError), socket.create_connection(address, timeout=30) as connection:
        if certificates:
            context = ssl.create_default_context(cafile=certificates / "ca.crt")
            if shows_own:
                context.load_cert_chain(certificates / "tls.crt", certificates / "tls.key")
            connection = context.wrap_socket(connection, server_hostname="graphcube")
        with connection:
            connection.sendall(b"GET /health HTTP/1.1\r\nHost: graphcube\r\n\r\n")
            return connection.recv(4) == b"HTTP"
    return False


def test_a_process_without_a_certificate_gets_nowhere(start):
    authority, calls = trustme.CA(), write_graph(start.folder)
    ours = issue(start.folder / "ours", authority, authority)
    foreign = issue(start.folder / "foreign", trustme.CA(), authority)
    tls = {"GRAPHCUBE_CLUSTER_TLS": str(ours)}
    scheduler = start("scheduler", "--bind", "127.0.0.1:0", "--state", "state", **tls)
    address = scheduler.logged("scheduler started")[0]["address"]
    # Another address of this machine stands for the one that others would reach.
    executor = ("executor", "--scheduler", address, "--threads", 1, "--bind", "127.0.0.2", "--work-dir", ".")
    started = [start(*executor, **tls).logged("executor started")[0] for _ in range(2)]
    strangers = [start(*executor), start(*executor, GRAPHCUBE_CLUSTER_TLS=str(foreign))]
    eventually(lambda: all("waiting: cannot reach" in stranger.log.read_text() for stranger in strangers))
    eventually(lambda: all(answers(("127.0.0.2", own["port"]), ours) for own in started))

    cube = (start.folder / "cube.toml", "--cluster", address)
    assert set(start.json("build", *cube, **tls)["executors"]) <= {own["id"] for own in started}
    distinct = "SELECT count(*) AS n FROM (SELECT DISTINCT minutes FROM calls)"
    large = start("query", *cube, distinct, "--large-rows", 1, "--no-views", "--format", "json", **tls)
    assert large.result() == [{"n": len({call[3] for call in calls})}] and not large.log.read_text()

    for env in ({}, {"GRAPHCUBE_CLUSTER_TLS": str(foreign)}):
        assert "GRAPHCUBE_CLUSTER_TLS" in start("build", *cube, **env).failure()
    for port in [("127.0.0.1", int(address.split(":")[1]))] + [("127.0.0.2", own["port"]) for own in started]:
        assert answers(port, ours)
        assert not (answers(port, None) or answers(port, ours, shows_own=False) or answers(port, foreign))
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.2", started[0]["grpc_port"]))
