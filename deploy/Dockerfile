# From the top of the repository: docker build -f deploy/Dockerfile -t regent .
FROM --platform=$BUILDPLATFORM golang:1.26-alpine AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY cmd cmd
COPY coordinator coordinator
COPY failover failover
COPY gateway gateway
COPY internal internal
COPY raftstore raftstore
ARG TARGETOS TARGETARCH VERSION=dev
RUN CGO_ENABLED=0 GOOS=$TARGETOS GOARCH=$TARGETARCH \
    go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o /regent ./cmd/regent

# Alpine brings a shell for hook scripts, root certificates for webhooks and wget for the health check.
FROM alpine:3.22
RUN adduser -D -H -u 10001 regent && install -d -o regent -g regent -m 700 /var/lib/regent
COPY --from=build /regent /usr/local/bin/regent
USER 10001:10001
# A node also needs REGENT_SECRET or --secret-file, and an --advertise address that others can reach.
ENV REGENT_BIND=0.0.0.0 REGENT_DATA_DIR=/var/lib/regent
VOLUME /var/lib/regent
EXPOSE 26379 27379 28379 28379/udp
HEALTHCHECK --interval=10s --timeout=3s CMD ["wget", "-q", "-O", "/dev/null", "http://127.0.0.1:27379/healthz"]
ENTRYPOINT ["regent"]
CMD ["serve"]
