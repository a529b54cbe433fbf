#!/bin/sh
# Runs Postgres for a test or the benchmark: postgres.sh FOLDER HOST:PORT
# The role `app`, with the password `hunter2`, owns the database `app`. With cert.pem and key.pem in
# FOLDER, the server has TLS.
set -eu
cd "$1"
address=$2
PATH=$PATH:$(printf '%s\n' /usr/lib/postgresql/*/bin | tail -n 1)

# Postgres does not run as root.
set --
if [ "$(id -u)" = 0 ]; then
    chown -R nobody .
    set -- setpriv --reuid=nobody --regid=nogroup --clear-groups
fi

if [ ! -d cluster ]; then
    "$@" initdb --no-sync --no-locale --encoding=UTF8 --username=postgres --auth=trust cluster
    echo 'host all all 127.0.0.1/32 scram-sha-256' > cluster/pg_hba.conf
    printf '%s\n' "CREATE ROLE app LOGIN PASSWORD 'hunter2'" 'CREATE DATABASE app OWNER app' |
        "$@" postgres --single -D cluster postgres
fi

tls=off
if [ -f key.pem ]; then
    chmod 600 key.pem
    tls=on
fi
exec "$@" postgres -D cluster -k '' -h "${address%:*}" -p "${address#*:}" \
    --ssl="$tls" --ssl-cert-file=../cert.pem --ssl-key-file=../key.pem
