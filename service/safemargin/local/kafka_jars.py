"""Finds Java and Apache Kafka's jars, and has Maven fetch the jars once."""

import hashlib
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from platformdirs.unix import Unix

from safemargin.errors import SetupError
from safemargin.local.children import die_with_parent

log = logging.getLogger(__name__)

_POM = Path(__file__).with_name("pom.xml")
_COPY_JARS = "org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies"
USER_FOLDERS = Unix("safemargin")  # These follow the XDG variables, on macOS too.


def _install_line(debian: str, homebrew: str) -> str:
    return (
        f"brew install {homebrew}" if sys.platform == "darwin" else f"sudo apt-get install {debian}"
    )


def java() -> str:
    """Return the path of Java 17 or later, or raise with the command that installs it."""
    home = os.environ.get("JAVA_HOME")
    command = (home and shutil.which("java", path=Path(home, "bin"))) or shutil.which("java")
    said = command and subprocess.run([command, "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(\d+)', said or "")
    if not command or not version or int(version[1]) < 17:
        line = _install_line("default-jre-headless", "openjdk")
        raise SetupError(f"Apache Kafka needs Java 17 or later. Install it with: {line}")
    return command


def jar_folder() -> Path:
    """Return the folder of Kafka's jars, from KAFKA_HOME or our cache. Fetch them if need be."""
    if home := os.environ.get("KAFKA_HOME"):
        if not any(Path(home, "libs").glob("kafka*.jar")):
            raise SetupError(
                f"KAFKA_HOME is {home}, but there are no Kafka jars in its libs folder"
            )
        return Path(home, "libs")
    version = hashlib.sha256(_POM.read_bytes()).hexdigest()[:8]
    folder = USER_FOLDERS.user_cache_path / f"kafka-{version}"
    if not folder.is_dir():
        _fetch(folder)
    return folder


def _fetch(folder: Path) -> None:
    maven = shutil.which("mvn")
    if not maven:
        line = _install_line("maven", "maven")
        raise SetupError(
            f"Fetching Apache Kafka needs Maven, or set KAFKA_HOME. Install it with: {line}"
        )
    log.info("Fetching Apache Kafka with Maven (about 45 MB, once).")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as work:
        shutil.copy(_POM, work)
        command = [maven, "--batch-mode", "--quiet", _COPY_JARS, "-DoutputDirectory=libs"]
        done = subprocess.run(
            command, cwd=work, capture_output=True, text=True, preexec_fn=die_with_parent()
        )
        if done.returncode:
            said = (done.stdout + done.stderr).strip().partition("\n")[0]
            raise SetupError(f"Maven could not fetch Apache Kafka: {said}")
        try:
            Path(work, "libs").rename(folder)  # The folder appears whole or not at all.
        except OSError:
            if not folder.is_dir():  # If it exists, another process fetched the jars first.
                raise
