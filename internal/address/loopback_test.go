package address

import "testing"

func TestLoopback(t *testing.T) {
	for addr, want := range map[string]bool{
		"127.0.0.1:1": true, "127.8.0.3:1": true, "[::1]:1": true, "[::ffff:127.0.0.1]:1": true, "0.0.0.0:1": true, "[::]:1": true,
		"LocalHost.:1": true, "localhost.localdomain:1": true, "redis.localhost:1": true, "ip6-localhost:1": true,
		"192.0.2.1:1": false, "redis:1": false, "localhost-1:1": false, "": false,
	} {
		if got := Loopback(addr); got != want {
			t.Errorf("%q gave %t", addr, got)
		}
	}
}

func TestLoopbackHost(t *testing.T) {
	for host, want := range map[string]bool{
		"127.8.0.3": true, "::1": true, "::ffff:127.0.0.1": true, "LocalHost": true,
		"0.0.0.0": false, "::": false, "localhost.example": false, "redis.localhost": false, "192.0.2.1": false, "": false,
	} {
		if got := LoopbackHost(host); got != want {
			t.Errorf("%q gave %t", host, got)
		}
	}
}
