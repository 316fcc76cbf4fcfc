# Echo needs io_uring, which the default seccomp profiles block. See docs/packaging.md.
FROM rust:1.95-bookworm AS build
WORKDIR /echo
COPY . .
RUN cargo build --release --locked --bin echo-server --bin echo-ctl \
    && install -D --strip -t /image/usr/local/bin target/release/echo-server target/release/echo-ctl \
    && install -D -m 644 -t /image/usr/share/doc/echo-nfs LICENSE

FROM debian:bookworm-slim
RUN groupadd --gid 10049 echo-nfs \
    && useradd --uid 10049 --gid 10049 --home-dir /var/lib/echo --shell /usr/sbin/nologin --no-log-init echo-nfs \
    && install -d -o 10049 -g 10049 -m 700 /var/lib/echo
COPY --from=build /image/ /
# A number, so that Kubernetes can tell that it is not root.
USER 10049:10049
ENV ECHO_DATA=/var/lib/echo ECHO_LISTEN=0.0.0.0:2049 ECHO_HTTP=0.0.0.0:8080
VOLUME /var/lib/echo
EXPOSE 2049/tcp 7400/udp 8080/tcp
HEALTHCHECK --interval=10s --start-period=5m CMD ["echo-ctl", "status", "--check=serving"]
ENTRYPOINT ["echo-server"]
