package demo

import (
	"errors"
	"testing"
	"time"

	"regent/test/lab"
)

// A sound gateway gives the demo nothing to count, so this shows that it can.
func TestDamageIsCounted(t *testing.T) {
	server := lab.StartGroup(t, 0).Master
	client := dialRedis(server.Addr)
	defer client.Close()
	inDoubt := client.Eval(t.Context(), "return redis.error_reply('INDOUBT perhaps')", nil).Err()
	w := new(writer)
	for n, write := range []struct {
		reply error
		held  bool
	}{{nil, true}, {nil, false}, {inDoubt, true}, {inDoubt, false}, {errors.New("EOF"), true}, {nil, true}} {
		w.record(int64(5*n), time.Now(), write.reply)
		if write.held {
			server.Do("SETBIT", writesKey, 5*n, 1)
		}
	}
	w.record(1000, time.Now(), nil)
	want := Damage{Acknowledged: 4, Lost: 2, Errors: 3, InDoubt: 2, InDoubtApplied: 1, OtherError: "EOF"}
	if got, err := w.damage(t.Context(), server.Addr); got != want || err != nil {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}
