#!/bin/sh
# Installs those of the named tools that are missing, as root with apt. Otherwise it prints the
# line to run. It never fails: whatever needs a missing tool says so itself.

packages=""
for tool in "$@"; do
    case $tool in
        java) java -version 2>&1 | grep -qE 'version "(1[7-9]|[2-9][0-9])' ;;
        mvn) [ -n "${KAFKA_HOME:-}" ] || command -v mvn ;;
        venv) "${PYTHON:-python3}" -c 'import ensurepip' ;;
        postgresql) command -v initdb || ls /usr/lib/postgresql/*/bin/initdb ;;
        *) command -v "$tool" ;;
    esac >/dev/null 2>&1 && continue
    case $tool in
        java) tool=default-jre-headless ;;
        mvn) tool=maven ;;
        venv) tool=python3-venv ;;
        promtool) tool=prometheus ;;
        amtool) tool=prometheus-alertmanager ;;
        systemd-analyze) tool=systemd ;;
    esac
    case "$packages " in *" $tool "*) ;; *) packages="$packages $tool" ;; esac
done
[ -n "$packages" ] || exit 0

if [ "$(id -u)" = 0 ] && command -v apt-get >/dev/null; then
    echo "Installing$packages with apt."
    apt-get update -qq
    # shellcheck disable=SC2086
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $packages >/dev/null && exit 0
fi
if command -v brew >/dev/null; then
    echo "Missing tools. Install them with: brew install$packages" | sed 's/default-jre-headless/openjdk/'
else
    echo "Missing tools. Install them with: sudo apt-get install --no-install-recommends$packages"
fi
