package gateway

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"time"

	"regent/coordinator/api"
)

// Config is a gateway's settings. Only Cluster and one Listener are needed.
type Config struct {
	// Name is how the gateway is listed. The default is the host name.
	Name    string
	Version string
	Cluster api.ClientConfig
	// Listen has the addresses that follow a master, and ListenReads those that follow its replicas. A group may
	// have one of each.
	Listen, ListenReads []Listener
	// HTTP is the host:port for /healthz, /readyz and /metrics, or empty for none.
	HTTP string
	// Durable holds each reply until min-acks replicas have what it shows.
	Durable bool
	// DoubtAfter is how long a write may be unanswered before it gets INDOUBT. The default is 1.5 s.
	DoubtAfter time.Duration
	// MaxWait is how long a command may wait for a master before it gets NOTRUN. The default is 10 s.
	MaxWait time.Duration
	// MaxClients bounds the connections to each listener. The default is 20,000, or what the limit on open files allows.
	MaxClients int
	// ClientBuffer bounds the bytes that wait for one client, in each direction. The default is 32 MiB.
	// TotalBuffer does so for all clients together. The default is 256 MiB.
	ClientBuffer, TotalBuffer int64
	// AllowUnprotected lets it listen beyond loopback for a Redis that asks for no password.
	AllowUnprotected bool
	// TLS is served to clients if it has a CertFile. With a CAFile, they must show a certificate too.
	TLS   TLSFiles
	Redis Redis

	Logger *slog.Logger
}

// Listener is the host:port on which a group is offered.
type Listener struct {
	Group, Addr string
}

// TLSFiles are PEM files. They are read again as they are used, so they can be replaced.
type TLSFiles struct {
	CertFile, KeyFile, CAFile string
}

// Redis says how the gateway reaches the servers. The login is for its own commands, and is never lent to a client.
type Redis struct {
	User string
	// PasswordFile is read at each dial, and beats Password.
	Password, PasswordFile string
	// TLS is also spoken, without this, to a group that the nodes reach by TLS.
	TLS        bool
	TLSFiles   TLSFiles
	ServerName string
}

const leastBuffer = 2 << 20

func (c Config) withDefaults() Config {
	c.DoubtAfter = cmp.Or(c.DoubtAfter, 1500*time.Millisecond)
	c.MaxWait = cmp.Or(c.MaxWait, 10*time.Second)
	c.ClientBuffer = cmp.Or(c.ClientBuffer, 32<<20)
	c.TotalBuffer = cmp.Or(c.TotalBuffer, max(256<<20, c.ClientBuffer))
	c.Logger = cmp.Or(c.Logger, slog.Default())
	return c
}

// Validate returns an error for the first setting that cannot work. It reads no file and contacts nothing.
func (c Config) Validate() error {
	c = c.withDefaults()
	switch {
	case len(c.Listen)+len(c.ListenReads) == 0:
		return errors.New("there is nothing to listen on; give --listen GROUP=HOST:PORT, such as --listen cache=127.0.0.1:6380")
	case c.Durable && len(c.Listen) == 0:
		return errors.New("durable does not apply to listen-reads; add --listen, or leave it out")
	case c.DoubtAfter < 100*time.Millisecond:
		return fmt.Errorf("doubt-after is %s; give 100ms or more, and less than your clients' time-out", c.DoubtAfter)
	case c.MaxWait < 100*time.Millisecond:
		return fmt.Errorf("max-wait is %s; give 100ms or more, and more than the group's down-after", c.MaxWait)
	case c.MaxClients < 0:
		return fmt.Errorf("max-clients is %d; give 1 or more", c.MaxClients)
	case c.ClientBuffer < leastBuffer:
		return fmt.Errorf("client-buffer is %d bytes; give 2mb or more", c.ClientBuffer)
	case c.TotalBuffer < leastBuffer:
		return fmt.Errorf("total-buffer is %d bytes; give 2mb or more", c.TotalBuffer)
	case c.TLS != TLSFiles{} && (c.TLS.CertFile == "" || c.TLS.KeyFile == ""):
		return errors.New("TLS for clients needs both tls-cert-file and tls-key-file")
	case (c.Redis.TLSFiles.CertFile == "") != (c.Redis.TLSFiles.KeyFile == ""):
		return errors.New("a certificate for Redis needs both redis-tls-cert-file and redis-tls-key-file")
	}
	return c.validateListeners()
}

func (c Config) validateListeners() error {
	taken := map[string]bool{}
	claim := func(setting, addr string) error {
		_, port, err := net.SplitHostPort(addr)
		if number, _ := strconv.ParseUint(port, 10, 64); err != nil || number < 1 || number > 65535 {
			return fmt.Errorf("%s has %.80q, which is no address; give HOST:PORT, such as 127.0.0.1:6380", setting, addr)
		}
		if taken[addr] {
			return fmt.Errorf("%s is given twice; give each listener its own port", addr)
		}
		taken[addr] = true
		return nil
	}
	for i, listeners := range [][]Listener{c.Listen, c.ListenReads} {
		setting, groups := []string{"listen", "listen-reads"}[i], map[string]bool{}
		for _, l := range listeners {
			switch {
			case l.Group == "":
				return fmt.Errorf("%s names no group for %.80q; give GROUP=HOST:PORT", setting, l.Addr)
			case groups[l.Group]:
				return fmt.Errorf("%s names the group %.80q twice; keep one, and listen on 0.0.0.0 for every address", setting, l.Group)
			}
			groups[l.Group] = true
			if err := claim(setting, l.Addr); err != nil {
				return err
			}
		}
	}
	if c.HTTP == "" {
		return nil
	}
	return claim("http", c.HTTP)
}
