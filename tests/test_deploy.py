"""What can be checked of the deployment files without Docker and without running systemd."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from packwatch.daemon.config import load_config

ROOT = Path(__file__).parents[1]


@pytest.fixture
def services():
    yaml = pytest.importorskip("yaml", reason="needs PyYAML")
    return yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def test_compose_pins_its_images_and_publishes_on_loopback_only(services):
    for service in services.values():
        assert "build" in service or re.search(r":\d+\.\d+\.\d+", service["image"])
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        mounted = [volume.split(":")[0] for volume in service["volumes"] if volume.startswith("./service")]
        assert all((ROOT / folder).is_dir() for folder in mounted)


def test_the_container_s_environment_is_a_valid_configuration(services, tmp_path, monkeypatch):
    image = dict(re.findall(r"(PACKWATCH_\w+)=(\S+) \\$", (ROOT / "Dockerfile").read_text(), re.MULTILINE))
    for name, value in (image | services["packwatch"]["environment"]).items():
        monkeypatch.setenv(name, re.sub(r"\$\{\w+:-(.*)\}", r"\1", value))
    (tmp_path / "pack.toml").write_text('[[packs]]\nname = "a"\ncells = 1\nmodel = "nmc"')
    config = load_config(tmp_path / "pack.toml")
    assert (config.server.host, config.server.allow_unauthenticated) == ("0.0.0.0", True)
    assert "@database/" in config.storage.dsn.get_secret_value()


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_finds_no_fault_in_the_unit(tmp_path):
    text, unit = (ROOT / "service/deploy/packwatch.service").read_text(), tmp_path / "packwatch.service"
    unit.write_text(text.replace("/opt/packwatch/bin/packwatch", f'"{sys.executable}"'))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, unit.name in done.stderr) == (0, False), done.stderr
