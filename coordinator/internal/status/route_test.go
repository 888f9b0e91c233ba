package status

import (
	"encoding/json"
	"testing"

	"regent/raftstore"
)

// A gateway releases unconfirmed replies on the strength of Continues.
func TestRouteContinuesOnlyTheLastMasterAndOnlyIfNothingIsLacking(t *testing.T) {
	const a, whole = `{"id":"a","served":true},`, `{"id":"tip","parent":"a","served":true,"basis":{"whole":true}}`
	for history, want := range map[string]string{
		a + whole: "a",
		a + `{"id":"tip","parent":"a","served":true,"basis":{"linked":true,"proof":true}}`: "",
		a + `{"id":"b","parent":"a","served":true},` + whole:                               "",
		a + `{"id":"never announced","parent":"a"},` + whole:                               "a",
	} {
		var stored raftstore.Group
		if err := json.Unmarshal([]byte(`{"tip":"tip","history":[`+history+`]}`), &stored.State); err != nil {
			t.Fatal(err)
		}
		if got := route(&stored, nil).Continues; got != want {
			t.Errorf("with %s it continues %q, want %q", history, got, want)
		}
	}
}
