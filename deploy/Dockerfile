# From the repository's root: docker build --file deploy/Dockerfile --tag pgflush:0.1.0 .

FROM rust:1.95-slim-bookworm AS build
# Debian withdraws old versions of a package, so a pin would soon break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends g++ libssl-dev make perl pkg-config zlib1g-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /build
COPY . .
# The mounts keep dependencies, downloaded and compiled, from one build to the next.
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/build/target \
    cargo build --release --locked \
    && cp target/release/pgflush /usr/local/bin/pgflush

# The same Debian release: the binary links its OpenSSL and zlib.
FROM debian:bookworm-slim
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates libssl3 zlib1g \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin pgflush
COPY --from=build /usr/local/bin/pgflush /usr/local/bin/pgflush
# Kubernetes can verify runAsNonRoot only for a number.
USER 10001:10001
EXPOSE 8080 9464
ENTRYPOINT ["pgflush"]
CMD ["run", "--metrics-listen=0.0.0.0:9464"]
