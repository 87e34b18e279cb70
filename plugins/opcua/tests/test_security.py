import asyncio
import logging

import pytest
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from cryptography.x509.oid import ExtendedKeyUsageOID

import hierarchy_core as hc

PASSWORD = "correct-horse-battery"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    for name in ("server", "client", "stranger"):
        key, certificate = folder / f"{name}.pem", folder / f"{name}.der"
        asyncio.run(
            setup_self_signed_certificate(
                key, certificate, f"urn:test:{name}", "localhost", uses, {}
            )
        )
    return folder


def test_only_the_right_certificates_and_password_connect_and_none_leaks(
    serve, rig, script, files, tmp_path, caplog
):
    server = serve(
        *("--lockstep", "--dt", "1", "--user", "engineer", "--trust", files / "client.der"),
        *("--certificate", files / "server.der", "--private-key", files / "server.pem"),
        environment={"HIERARCHY_SERVE_PASSWORD": PASSWORD},
    )
    right = {
        "certificate": files / "client.der",
        "private_key": files / "client.pem",
        "server_certificate": files / "server.der",
        "username": "engineer",
        "password": PASSWORD,
    }
    caplog.set_level(logging.DEBUG)
    plant = server.plant(write=True, **right)
    result = rig.stack(plant).run(5, log=tmp_path / "run.log")
    assert list(result.frame.u) == list(rig.stack(rig.plant()).run(5).frame.u)
    for policy in ("Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"):
        assert rig.stack(server.plant(policy=policy, **right)).run(1).stopped is None

    texts = [repr(plant), repr(vars(plant))]
    for wrong in (
        {"password": PASSWORD + "!"},
        {"username": None, "password": None},
        {"certificate": files / "stranger.der", "private_key": files / "stranger.pem"},
        {"server_certificate": files / "stranger.der", "timeout": 1},
        dict.fromkeys(right),
    ):
        with pytest.raises(hc.SetupError, match="Cannot connect") as caught:
            rig.stack(server.plant(**right | wrong)).run(1)
        texts.append(str(caught.value))
    assert "Sending" in caplog.text
    assert PASSWORD not in " ".join([*texts, caplog.text])
    assert PASSWORD.encode() not in (tmp_path / "run.log").read_bytes()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"url": f"opc.tcp://engineer:{PASSWORD}@127.0.0.1:4840"}, "no credentials"),
        ({"username": "engineer", "password": PASSWORD}, "only on an encrypted connection"),
        ({"certificate": "a.der", "private_key": "a.pem"}, "also needs server_certificate"),
        ({"password": PASSWORD}, "both username and password"),
        ({"policy": "Basic128"}, "Basic256Sha256"),
    ],
)
def test_unsafe_settings_are_refused(rig, options, message):
    with pytest.raises(hc.SetupError, match=message) as caught:
        hc.plant("opcua", **{"url": "opc.tcp://127.0.0.1:4840", "model": rig.plant()} | options)
    assert PASSWORD not in str(caught.value)


def test_a_file_of_the_wrong_kind_is_named(server, rig, files):
    paths = {"certificate": files / "client.der", "server_certificate": files / "server.der"}
    with pytest.raises(hc.SetupError, match=r"client\.der is no private key"):
        server.plant(private_key=files / "client.der", **paths).start(1)
