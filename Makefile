# docs/testing.md describes the test targets and their settings.

GO ?= go
# Compiling Regent takes a minute of CPU, so the targets share one set of compiled packages, which is that of make dist.
# With -trimpath, Go's cache also serves a copy of the source in another directory. Only the race detector needs cgo.
export GOFLAGS := $(shell $(GO) env GOFLAGS) -trimpath
export CGO_ENABLED := 0
# The race detector stays out of Go's own curve arithmetic, which shares no memory and which it would make the larger
# part of a node's TLS handshake. The lab builds the nodes with the same GOFLAGS.
RACE := CGO_ENABLED=1 GOFLAGS='$(GOFLAGS) -gcflags=crypto/internal/fips140/edwards25519/...=-race=false' $(GO) test -race -count=1
# End-to-end tests mostly wait, so several run at once. On two cores, more than this starve each other.
PARALLEL ?= 6
# Where the tests that run side by side keep Raft's log. The benchmark and chaos always use the disk.
test compat test-limits test-clients test-deploy: export LAB_MEMORY ?= $(shell test -w /dev/shm && echo /dev/shm)
TAGS := bench,chaos,clients,deploy,limits
LINT_VERSION := v2.15.0
LINT := bin/tools/$(LINT_VERSION)/golangci-lint

.PHONY: build demo test compat test-limits fuzz simulate bench-verify test-clients test-deploy dist lint bench soak chaos chaos-gateways clean redis

build:
	$(GO) build -o bin/regent ./cmd/regent

# make demo ARGS=--once
demo: redis build
	@bin/regent demo $(ARGS)

# These packages start no goroutine, and the race detector would make them ten times as slow.
SERIAL := /failover|/raftstore|/internal/config$$

# The race detector needs a C compiler. The end-to-end tests come last and alone: their dozens of processes would
# starve the packages whose nodes all share one. The longest of those is named first so that it starts first.
test: redis
	@scripts/need.sh cc
	$(GO) test -count=1 $(ARGS) $$($(GO) list ./... | grep -E '$(SERIAL)')
	$(RACE) -p 4 -parallel $(PARALLEL) $(ARGS) ./coordinator/internal/cluster $$($(GO) list ./... | grep -Ev '$(SERIAL)|/test/e2e$$')
	$(RACE) -parallel $(PARALLEL) -timeout 15m -skip '^TestCompat' $(ARGS) ./test/e2e

# Against the last release, which scripts/released.sh takes from the history. test/apidiff is a module of its own.
compat: redis
	@scripts/need.sh cc git
	cd test/apidiff && $(GO) test -count=1 $(ARGS)
	$(RACE) -parallel $(PARALLEL) -run '^TestCompat' $(ARGS) ./test/e2e

# Nodes under ulimit, built as a release is. make test-limits ARGS=-v shows their peak memory.
test-limits: redis
	$(GO) test -tags limits -count=1 -parallel 3 -timeout 10m $(ARGS) ./test/limits ./coordinator/internal/admission

# make fuzz FUZZTIME=10m
FUZZTIME ?= 4s
fuzz:
	for target in $(addprefix coordinator/internal/,redislink:FuzzReplies redislink:FuzzInfo sentinel:FuzzParseCommand sentinel:FuzzCommand) \
		$(addprefix gateway/internal/resp:,FuzzRequests FuzzReplies); do \
		$(GO) test ./$${target%:*} -run '^$$' -fuzz "^$${target#*:}\$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 20x $(ARGS) || exit; \
	done

# The simulation has no threads, and is ten times as fast without the race detector.
# make simulate SCHEDULES=50000 SEED=1000000
SCHEDULES ?= 2000
simulate:
	GOGC=800 $(GO) test -count=1 -timeout 0 -run Simulat ./failover -schedules $(SCHEDULES) $(if $(SEED),-seed $(SEED)) $(ARGS)

# make test-clients ARGS='-run Figures -rounds 5 -publish'
test-clients: redis
	@scripts/need.sh node npm python3-redis python3-celery ruby-redis ruby-sidekiq php-redis prometheus-redis-exporter
	cd test/clients && npm ci --ignore-scripts --no-audit --no-fund
	cd test/clients && $(GO) test -tags clients -count=1 -parallel 6 -timeout 15m $(ARGS)

# It is a module of its own. make test-deploy ARGS='-run Page -screenshots /tmp'
test-deploy: redis
	@scripts/need.sh chromium haproxy promtool systemd-analyze git unshare
	cd test/deploy && $(GO) test -tags deploy -count=1 -parallel 3 -timeout 15m $(ARGS)

# make dist VERSION=1.2.0 TARGETS=linux/arm64
dist:
	@scripts/need.sh dpkg-deb
	GO="$(GO)" scripts/dist.sh

lint: $(LINT)
	$(GO) vet -tags $(TAGS) ./...
	$(LINT) run --allow-parallel-runners ./...
	cd test/deploy && $(GO) vet -tags $(TAGS) ./... && "$(abspath $(LINT))" run --allow-parallel-runners ./...
	cd test/apidiff && $(GO) vet ./... && "$(abspath $(LINT))" run --allow-parallel-runners ./...

$(LINT):
	GOBIN="$(CURDIR)/$(@D)" $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

# Run from its own directory, go test prints as it goes.
# make bench PARTS=crash,hang RUNS=3
bench: redis
	@scripts/need.sh redis-benchmark haproxy nutcracker
	cd test/bench && $(GO) test -tags bench -count=1 -timeout 2h -run '^TestBench$$' \
		$(if $(PARTS),-parts $(PARTS)) $(if $(RUNS),-runs $(RUNS)) $(if $(PUBLISH),-publish) $(ARGS)

soak:
	@$(MAKE) --no-print-directory bench PARTS=soak

# It runs once for each min-acks, and then through gateways unless MIN_ACKS is given. make chaos FAULTS=500 SEED=7 MIN_ACKS=0
MIN_ACKS ?= 0 1
CHAOS = $(GO) test -tags chaos -count=1 -timeout 0 $(if $(SEED),-seed $(SEED)) $(if $(FAULTS),-faults $(FAULTS)) $(ARGS)
chaos: redis
	@scripts/need.sh ip nft nsenter unshare
	$(GO) test -tags chaos -count=1 -run '^TestHostNames' ./test/e2e
	$(GO) test -tags chaos -count=1 -skip '^TestChaos' ./test/chaos
	cd test/chaos && for acks in $(MIN_ACKS); do $(CHAOS) -run '^TestChaos$$' -min-acks $$acks || exit; done
	$(if $(filter file,$(origin MIN_ACKS)),@$(MAKE) --no-print-directory chaos-gateways)

chaos-gateways: redis
	@scripts/need.sh ip nft nsenter unshare
	cd test/chaos && $(CHAOS) -run '^TestChaosThroughGateways$$'

redis:
	@scripts/need.sh redis-server

clean:
	rm -rf bin dist

bench-verify: redis
	$(GO) test -tags bench -run '^$$' -bench '^BenchmarkVerify$$' -benchtime 3x -timeout 30m $(ARGS) ./coordinator/internal/verify
