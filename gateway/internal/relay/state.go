package relay

import (
	"bytes"
	"slices"

	"regent/gateway/internal/resp"
)

const (
	// entryCost is what a subscription or a setting takes beside its bytes.
	entryCost = 64
	// maxSettings is far more than there are switches. Only CLIENT CAPA, which takes any word, can make more.
	maxSettings = 32
)

// subscribeCommands has the three kinds of subscription, in the order of state.channels.
var subscribeCommands = [...]string{"subscribe", "psubscribe", "ssubscribe"}

// state is what Redis has accepted of a connection's commands that a new connection has to be told again.
type state struct {
	// auth and selection are the commands, or nil.
	auth, selection []byte
	resp3           bool
	settings        []setting
	channels        [len(subscribeCommands)]map[string]struct{}
	subscriptions   int
	// caching is a CLIENT CACHING that the next command has yet to use up.
	caching []byte
	// special means that a setting changes how commands run. opaque state, a MONITOR's among it, cannot be restored.
	special, opaque, monitor bool

	// size is roughly the memory that all this takes.
	size     int
	knownKey string
}

// setting is a command that replaces any earlier one of the same name.
type setting struct {
	name string
	raw  []byte
}

func (st *state) needsOwn() bool { return st.special || st.opaque || st.caching != nil }

// loginCommands returns those that make a link fit to be shared with this session.
func (st *state) loginCommands() (commands [][]byte) {
	if st.auth != nil {
		commands = append(commands, st.auth)
	}
	if st.resp3 {
		commands = append(commands, resp.AppendCommand(nil, "HELLO", "3"))
	}
	if st.selection != nil {
		commands = append(commands, st.selection)
	}
	return commands
}

// key is the same for the sessions that can share a link.
func (st *state) key() string {
	if st.knownKey == "" {
		st.knownKey = "." + string(bytes.Join(st.loginCommands(), nil))
	}
	return st.knownKey
}

func (st *state) replace(field *[]byte, raw []byte) {
	st.size += 2 * (len(raw) - len(*field))
	*field, st.knownKey = raw, ""
}

func (st *state) logIn(credentials ...[]byte) {
	st.replace(&st.auth, resp.AppendCommand(nil, append([][]byte{[]byte("AUTH")}, credentials...)...))
}

func (st *state) selectDB(db []byte) {
	var raw []byte
	if string(db) != "0" {
		raw = resp.AppendCommand(nil, "SELECT", string(db))
	}
	st.replace(&st.selection, raw)
}

// set records a CLIENT command. All its words but the last name the switch, except that CAPA adds to what is there.
func (st *state) set(words ...[]byte) {
	naming := words[:len(words)-1]
	if bytes.EqualFold(words[1], []byte("capa")) {
		naming = words
	}
	next := setting{string(bytes.ToLower(bytes.Join(naming, []byte(" ")))), resp.AppendCommand(nil, words...)}
	i := slices.IndexFunc(st.settings, func(s setting) bool { return s.name == next.name })
	switch {
	case i >= 0:
		st.size += len(next.raw) - len(st.settings[i].raw)
		st.settings[i] = next
	case len(st.settings) < maxSettings:
		st.size += entryCost + len(next.name) + len(next.raw)
		st.settings = append(st.settings, next)
	default:
		st.opaque = true
	}
}

// confirmation reads a frame that confirms a change of subscription. family is -1 for any other frame.
func parseConfirmation(frame []byte) (family int, subscribed bool, rest resp.Cursor) {
	rest = frame
	if kind, _ := rest.Next(); kind != '*' && kind != '>' {
		return -1, false, nil
	}
	word := string(rest.Text())
	if family = slices.Index(subscribeCommands[:], word); family >= 0 {
		return family, true, rest
	}
	return slices.Index([]string{"unsubscribe", "punsubscribe", "sunsubscribe"}, word), false, rest
}

func (st *state) subscribe(family int, channel []byte, subscribed bool) {
	set := &st.channels[family]
	_, had := (*set)[string(channel)]
	switch {
	case subscribed && !had:
		if *set == nil {
			*set = map[string]struct{}{}
		}
		(*set)[string(channel)] = struct{}{}
		st.subscriptions, st.size = st.subscriptions+1, st.size+entryCost+len(channel)
	case !subscribed && had:
		delete(*set, string(channel))
		st.subscriptions, st.size = st.subscriptions-1, st.size-entryCost-len(channel)
	}
}
