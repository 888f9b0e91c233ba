package relay

import "regent/gateway/internal/command"

// failure is an error of the gateway's own. None has a code on which clients send a command again, such as READONLY.
type failure struct {
	code, text string
	// closes ends the session after it.
	closes bool
}

const (
	codeInDoubt = "INDOUBT"
	codeNotRun  = "NOTRUN"
)

var (
	inDoubt  = &failure{code: codeInDoubt, text: "the master did not confirm this write, so it may or may not take effect; check before you send it again"}
	popDoubt = &failure{code: codeInDoubt, text: "the master was lost while this command blocked, and may have served it; check for an element that nobody received"}

	besideDoubt = &failure{code: codeNotRun, text: "this command did not run, because it was pipelined with one that failed when the master was lost; send it again"}
	tooLarge    = &failure{code: codeNotRun, text: "this command did not run: the master was lost, and it was too large for the gateway to keep; send it again"}
	notPinned   = &failure{code: codeNotRun, text: "this command did not run on: the master changed, and the gateway may not use XREVRANGE as this user to find the id for $; give an id"}

	foreignCursor = &failure{code: "ERR", text: "invalid cursor: it is from another server, since the master or the replica has changed; scan again from 0"}
	noReplication = &failure{code: "ERR", text: "the gateway does not carry replication; connect to the master itself, which `regent master` names"}
	onlyReads     = &failure{code: "READONLY", text: "You can't write against a read only replica. This is the gateway's address for reads."}
)

func (f *failure) reply() []byte { return []byte("-" + f.code + " " + f.text + "\r\n") }

// noMaster is for a command that has waited for MaxWait. If later commands depend on it, they must not run without it.
func (r *Relay) noMaster(req *request) *failure {
	why := r.problem()
	if why == "" {
		why = "no connection to Redis could be made"
	}
	return &failure{
		code: codeNotRun, text: "this command did not run: it waited for " + r.MaxWait.String() + ", and " + oneLine(why) + "; see `regent status`",
		closes: setsState(req.info.Kind) || req.info.Kind == command.Multi || req.info.Kind == command.Watch,
	}
}

// setsState reports whether a kind of command changes how the connection's later commands run.
func setsState(kind command.Kind) bool {
	switch kind {
	case command.Auth, command.Hello, command.Select, command.Reset, command.Option, command.ReplyMode, command.Tracking,
		command.Subscribe, command.Unsubscribe, command.Monitor, command.Opaque, command.Quit, command.Hostile:
		return true
	}
	return false
}

func oneLine(text string) string {
	line := []byte(text[:min(len(text), 300)])
	for i, c := range line {
		if c < ' ' {
			line[i] = ' '
		}
	}
	return string(line)
}
