package command

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"regent/gateway/internal/resp"
	"regent/test/lab"
)

func request(line string) []byte { return resp.AppendCommand(nil, strings.Fields(line)...) }

func TestTableAgreesWithRedis(t *testing.T) {
	reply := lab.DialWire(t, lab.StartRedis(t).Addr).Do("COMMAND")
	table, checked := NewTable(), 0
	for _, entry := range reply.Items {
		name, flags := entry.Items[0].Text, entry.Items[2].String()
		info, known := table[name]
		if !known {
			continue
		}
		checked++
		if writes := strings.Contains(flags, "+write"); writes && info.Is(Read) || writes != info.Is(Write) {
			t.Errorf("%s has the flags %s and the traits %b", name, flags, info.Traits)
		}
		if strings.Contains(flags, "+blocking") && !info.Is(Own) {
			t.Errorf("%s may block a shared connection", name)
		}
	}
	if checked < 150 {
		t.Errorf("only %d commands were compared", checked)
	}

	table.Learn([]byte(reply.Encode()))
	for line, want := range map[string]Trait{
		"GeoRadius k":            Write,
		"EVAL s 0":               Script | Own | Pins,
		"PFCOUNT k":              0,
		"XREAD STREAMS block $":  Read,
		"XREAD BLOCK 0 STREAMS":  Read | Own | Pins | Alone,
		"DEBUG SLEEP 0":          Own | Pins,
		"renamed-select 1":       Own | Pins,
		"CLIENT|SETNAME x":       Own | Pins,
		"CLIENT unheard-of x":    Own | Pins | Alone,
		"client SetName example": connection,
	} {
		if got := table.Classify(request(line), true).Traits; got != want {
			t.Errorf("%s has the traits %b, want %b", line, got, want)
		}
	}
}

func TestTimeLeftIsNeverForEver(t *testing.T) {
	for line, want := range map[string]string{
		"BLPOP a b 2":                  "BLPOP a b 0.0015",
		"BZMPOP 2.0 1 z MIN":           "BZMPOP 0.0015 1 z MIN",
		"WAIT 1 2000":                  "WAIT 1 1",
		"XREAD BLOCK 2000 STREAMS s 1": "XREAD BLOCK 1 STREAMS s 1",
		"XREADGROUP GROUP block c BLOCK 2000 STREAMS s >": "XREADGROUP GROUP block c BLOCK 1 STREAMS s >",
	} {
		words := resp.Words(request(line))
		if got := string(bytes.Join(WithTimeout(words, -time.Second), []byte(" "))); got != want || Timeout(words) != 2*time.Second {
			t.Errorf("%s has the time-out %s, and becomes %s", line, Timeout(words), got)
		}
	}
}

func TestCursorCarriesItsServer(t *testing.T) {
	tag := Tag("a run id")
	c := resp.Cursor(Tagged([]byte("*2\r\n$2\r\n17\r\n*0\r\n"), tag))
	c.Next()
	cursor := string(c.Text())
	raw, got := Untag(request("HSCAN key " + cursor + " COUNT 5"))
	if got != tag || !bytes.Equal(raw, request("HSCAN key 17 COUNT 5")) || resp.Number([]byte(cursor)) >= 1<<53 {
		t.Errorf("the cursor %s comes back as %q with the tag %d, want %d", cursor, raw, got, tag)
	}
	if last := "*2\r\n$1\r\n0\r\n*0\r\n"; string(Tagged([]byte(last), tag)) != last {
		t.Error("the cursor that ends a scan is changed")
	}
}
