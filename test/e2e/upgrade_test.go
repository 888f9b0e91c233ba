package e2e

import (
	"bufio"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"regent/coordinator/api"
	"regent/test/lab"
)

// serveNewerSnapshot stands in for a dead master, as a later release of it: it answers each replica with a
// full resync, in a format that no release can read.
func serveNewerSnapshot(t *testing.T, addr string, was lab.Info) (stop func()) {
	t.Helper()
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	handshake := func(conn net.Conn) {
		defer conn.Close()
		for reader := bufio.NewReader(conn); ; {
			command, err := lab.ReadReply(reader)
			if err != nil || len(command.Items) == 0 {
				return
			}
			reply := "+OK\r\n"
			if strings.EqualFold(command.Items[0].Text, "PSYNC") {
				reply = fmt.Sprintf("+FULLRESYNC %s %s\r\n$9\r\nREDIS9999", was["master_replid"], was["master_repl_offset"])
			}
			fmt.Fprint(conn, reply)
		}
	}
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go handshake(conn)
		}
	}()
	stop = func() { listener.Close() }
	t.Cleanup(stop)
	return stop
}

// An older replica drops its data before it finds the snapshot unreadable. It has not restarted, and
// still reports the group's replication id and offset.
func TestReplicaThatEmptiedItselfForASnapshotIsNotPromoted(t *testing.T) {
	t.Parallel()
	w := watchGroup(t, 1, lab.StartGroup(t, 1, noPings), api.SettingsPatch{DownAfter: lab.Duration(time.Second)})
	older, was := w.Replicas[0], w.Master.Info()
	w.Master.Do("SAVE")
	w.unseen(func() {
		w.Master.Kill()
		defer serveNewerSnapshot(t, w.Master.Addr, was)()
		lab.Eventually(t, "the replica to empty itself", func() error {
			if keys, err := older.Client.DBSize(t.Context()).Result(); err != nil || keys > 0 {
				return fmt.Errorf("it has %d keys: %w", keys, err)
			}
			return nil
		})
	})
	if id := replID(older); id != was["master_replid"] {
		t.Fatalf("the empty replica gives itself away with the id %s", id)
	}
	w.waits("no member that answers holds the group's history")
	w.Master.Start()
	w.healedUnder(w.Master)
}
