# docs/installing.md tells how to run it. Docker's default seccomp profile refuses io_uring, so without another the node
# falls back to epoll.
FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package floorplane && strip target/release/floorplane

FROM debian:bookworm-slim
# For HTTPS to a webhook, and for mixing and transcoding.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libopencore-amrwb0 libvo-amrwbenc0 libopus0 \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 8380 floorplane \
    && useradd --uid 8380 --gid 8380 --home-dir /nonexistent --shell /usr/sbin/nologin floorplane \
    && install -d -m 700 -o floorplane -g floorplane /var/lib/floorplane /var/lib/floorplane-key \
    && ln -s floorplane-key/state.key /var/lib/floorplane.key \
    && install -d -m 750 -o floorplane -g floorplane /var/spool/floorplane \
    && mkdir /etc/floorplane \
    && echo 'state = "/var/lib/floorplane"' >/etc/floorplane/floorplane.toml
COPY --from=build /source/target/release/floorplane /usr/bin/floorplane
# By number, so that Kubernetes can see that it is not root.
USER 8380:8380
# The node makes its sealing key in /var/lib/floorplane-key, if a volume is mounted there. That directory is not named
# here, since a new container would get a new anonymous volume, and the store would be left without its key.
VOLUME /var/lib/floorplane
# A file ranks lowest, so a variable or a flag can name another store, and other flags do not lose this one.
ENV FLOORPLANE_CONFIG=/etc/floorplane/floorplane.toml
ENTRYPOINT ["/usr/bin/floorplane"]
CMD ["serve"]
