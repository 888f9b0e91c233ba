//go:build chaos && linux

package chaos

import (
	"strconv"
	"testing"
	"time"

	"regent/test/lab"
)

// script makes up the history of one key, in which each operation has returned before the next is sent.
type script struct {
	history
	k   *key
	now time.Time
}

func newScript(log bool) *script {
	s := &script{now: time.Unix(1e9, 0)}
	s.k = s.newKey(log)
	return s
}

func (s *script) add(o *operation, outcome outcome, reply string) {
	o.sent, o.returned, o.outcome, o.reply = s.now, s.now.Add(time.Millisecond), outcome, reply
	s.now = s.now.Add(time.Second)
}

// writes adds the next write, whose values are "1 ", "2 " and so on.
func (s *script) writes(outcome outcome, reply string) *script {
	s.add(s.write(&client{}, s.k), outcome, reply)
	return s
}

func (s *script) reads(reply string) *script {
	s.add(s.k.read(&client{}), answered, reply)
	return s
}

func TestPromiseChecks(t *testing.T) {
	const illegal = "not linearizable"
	log := func() *script { return newScript(true).writes(answered, "2") }
	register := func() *script { return newScript(false).writes(answered, "OK") }
	for name, c := range map[string]struct {
		*script
		writes, order string
	}{
		"all is kept":                    {log().writes(answered, "4").reads("1 2 "), "", ""},
		"a doubt that never applies":     {log().writes(inDoubt, "").writes(answered, "4").reads("1 3 "), "", ""},
		"a doubt that applies late":      {log().writes(timedOut, "").writes(answered, "4").reads("1 3 ").reads("1 3 2 "), "", ""},
		"a refusal":                      {log().writes("NOTRUN", "").reads("1 "), "", ""},
		"a lost write":                   {log().writes(answered, "4").reads("1 "), "acknowledged and missing", illegal},
		"a write applied twice":          {log().writes(closed, "").reads("1 2 2 "), "more than once", illegal},
		"a refused write applied":        {log().writes("NOTRUN", "").reads("1 2 "), "refused and yet applied", illegal},
		"a write from nowhere":           {log().reads("1 9 "), "sent by nobody", illegal},
		"a stale read":                   {log().writes(answered, "4").reads("1 ").reads("1 2 "), "", illegal},
		"a read of what then vanishes":   {log().writes(inDoubt, "").reads("1 2 ").reads("1 "), "", illegal},
		"a length that then vanishes":    {log().writes(inDoubt, "").writes(answered, "6").reads("1 3 "), "", illegal},
		"an error of unknown meaning":    {log().writes("ERR", "").reads("1 "), "", "says nothing of its effect"},
		"a register that is set late":    {register().writes(inDoubt, "").writes(answered, "OK").reads("3 ").reads("2 "), "", ""},
		"a register that goes backwards": {register().writes(answered, "OK").reads("2 ").reads("1 "), "", illegal},
	} {
		t.Run(name, func(t *testing.T) {
			held := map[*key]string{}
			if c.k.log {
				held[c.k] = c.k.ops[len(c.k.ops)-1].reply
			}
			expect := func(err error, text string) {
				if text != "" {
					wantError(t, err, text)
				} else if err != nil {
					t.Error(err)
				}
			}
			expect(checkLogs("a", held), c.writes)
			expect(checkLinearizable("a", c.k, lab.Patience, t.TempDir()), c.order)
		})
	}
}

func TestCheckerThatRunsOutOfTimeFails(t *testing.T) {
	s, backwards := newScript(true), ""
	for i := range 20 {
		s.writes(inDoubt, "")
		backwards = strconv.Itoa(i+1) + " " + backwards
	}
	wantError(t, checkLinearizable("a", s.reads(backwards).k, 10*time.Millisecond, t.TempDir()), "could not be checked")
}
