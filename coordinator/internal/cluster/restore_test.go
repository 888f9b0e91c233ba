package cluster

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"regent/raftstore"
)

func TestABackupsGroupsMustBeOnesThatAUserCouldAdd(t *testing.T) {
	t.Parallel()
	store, err := raftstore.Open(t.TempDir(), "n1", raftstore.Observer{})
	must(t, err)
	defer store.Close()
	c := &Cluster{store: store}
	released, err := os.ReadFile("../../../raftstore/testdata/format-1/backup")
	must(t, err)
	z, err := gzip.NewReader(bytes.NewReader(released))
	must(t, err)
	text, err := io.ReadAll(z)
	must(t, err)

	for _, edit := range []struct{ old, new, refusal string }{
		{`"quorum":2`, `"quorum":2`, ""},
		{`"quorum":2`, `"max_loss":-1,"max_loss_bytes":-2`, ""},
		{`"queue"`, `"a\r\nqueue"`, "cannot name a group"},
		{`"down_after":2000000000`, `"down_after":1`, "down-after is 1ns"},
		{`"failover_timeout":60000000000`, `"failover_timeout":0`, "failover-timeout is 0s"},
		{`"parallel_syncs":3`, `"parallel_syncs":0`, "parallel-syncs is 0"},
		{`"quorum":2`, `"quorum":-1`, "quorum is -1"},
		{`"quorum":2`, `"max_loss":-5`, "max-loss is"},
		{`"quorum":2`, `"max_loss_bytes":-5`, "max-loss-bytes is"},
		{`"SETTINGS"`, `""`, "a renamed command"},
		{`/etc/regent/key.pem`, ``, "needs both"},
		{`/etc/regent/redis-password`, strings.Repeat("x", 1<<20), "password-file cannot be stored"},
	} {
		var backup bytes.Buffer
		z := gzip.NewWriter(&backup)
		_, err := z.Write(bytes.ReplaceAll(text, []byte(edit.old), []byte(edit.new)))
		must(t, errors.Join(err, z.Close()))
		updates, err := c.planRestore(backup.Bytes())
		if (edit.refusal == "") != (len(updates) == 3) || !strings.Contains(fmt.Sprint(err), edit.refusal) {
			t.Errorf("with %.60s: %d groups and the error %v", edit.new, len(updates), err)
		}
	}
}
