package gateway

import (
	"github.com/prometheus/client_golang/prometheus"

	"regent/gateway/internal/relay"
)

// portMetric is one figure of each listener.
type portMetric struct {
	desc  *prometheus.Desc
	kind  prometheus.ValueType
	value func(relay.Status) float64
}

func gauge(name, help string, value func(relay.Status) int) portMetric {
	return portMetric{portDesc(name, help), prometheus.GaugeValue, func(s relay.Status) float64 { return float64(value(s)) }}
}

func counter(name, help string, value func(relay.Status) uint64) portMetric {
	return portMetric{portDesc(name+"_total", help), prometheus.CounterValue, func(s relay.Status) float64 { return float64(value(s)) }}
}

func portDesc(name, help string) *prometheus.Desc {
	return prometheus.NewDesc("regent_gateway_"+name, help, []string{"group", "listener"}, nil)
}

func oneIf(condition bool) int {
	if condition {
		return 1
	}
	return 0
}

var (
	inTouch     = prometheus.NewDesc("regent_gateway_in_touch", "1 while a node vouches for the group's route.", []string{"group"}, nil)
	portMetrics = []portMetric{
		gauge("ready", "1 while commands are passed on.", func(s relay.Status) int { return oneIf(s.Ready) }),
		gauge("clients", "Connected clients.", func(s relay.Status) int { return s.Clients }),
		gauge("waiting_clients", "Clients that wait for a server.", func(s relay.Status) int { return s.Waiting }),
		gauge("redis_connections", "Connections to Redis that carry clients' commands.", func(s relay.Status) int { return s.Links }),
		gauge("buffered_bytes", "Bytes that are held for clients.", func(s relay.Status) int { return s.Buffered }),
		counter("commands", "Commands that were answered.", func(s relay.Status) uint64 { return s.Commands }),
		counter("in_doubt", "Writes that got INDOUBT.", func(s relay.Status) uint64 { return s.InDoubt }),
		counter("not_run", "Commands that got NOTRUN.", func(s relay.Status) uint64 { return s.NotRun }),
		counter("resent", "Commands that were queued again after a connection to Redis was lost.", func(s relay.Status) uint64 { return s.Resent }),
		counter("dropped_clients", "Clients that were closed for a limit, or because their state could not be restored.", func(s relay.Status) uint64 { return s.Dropped }),
		counter("barriers", "Barriers that were sent.", func(s relay.Status) uint64 { return s.Barriers }),
	}
)

// metrics is a prometheus.Collector.
type metrics struct{ gateway *gateway }

func (m metrics) Describe(into chan<- *prometheus.Desc) { prometheus.DescribeByCollect(m, into) }

func (m metrics) Collect(into chan<- prometheus.Metric) {
	for _, group := range m.gateway.groups {
		into <- prometheus.MustNewConstMetric(inTouch, prometheus.GaugeValue, float64(oneIf(group.follower.InTouch())), group.name)
	}
	for group, p := range m.gateway.ports {
		status := p.relay.Status()
		for _, metric := range portMetrics {
			into <- prometheus.MustNewConstMetric(metric.desc, metric.kind, metric.value(status), group.name, p.kind)
		}
	}
}
