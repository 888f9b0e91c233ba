package redisinfo

import (
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"regent/raftstore"
)

const (
	// hidden stands where a password was.
	hidden = "[redacted]"
	// Any run of leastRun bytes from a password gives it away, and so does a word of leastStart that it begins with.
	leastRun, leastStart = 6, 4
	// maxText is the most bytes that are kept of anything that a server says.
	maxText = 512
)

// Secrets finds passwords in what a server says: whole or in part, in any case, escaped, and with line ends turned
// into spaces. The zero value has none.
type Secrets struct{ forms []string }

// NewSecrets leaves out empty passwords.
func NewSecrets(passwords ...string) Secrets {
	var s Secrets
	for _, p := range passwords {
		var escaped strings.Builder
		for i := range len(p) {
			// Redis escapes byte by byte.
			quoted := strconv.QuoteToASCII(p[i : i+1])
			escaped.WriteString(quoted[1 : len(quoted)-1])
		}
		for _, form := range []string{p, strings.ToLower(p), strings.ToUpper(p), escaped.String()} {
			if form = strings.TrimSpace(fold(form)); form != "" && !slices.Contains(s.forms, form) {
				s.forms = append(s.forms, form)
			}
		}
	}
	return s
}

// fold puts ASCII letters in lower case and turns control characters into spaces. Every byte keeps its place.
func fold(text string) string {
	folded := []byte(text)
	for i, c := range folded {
		if 'A' <= c && c <= 'Z' {
			folded[i] += 'a' - 'A'
		} else if c < ' ' {
			folded[i] = ' '
		}
	}
	return string(folded)
}

// find marks the bytes of text that come from a password, and returns nil if there are none.
func (s Secrets) find(text string) (marks []bool) {
	if len(s.forms) == 0 {
		return nil
	}
	text = fold(text)
	outsideWord := func(i int) bool {
		return i < 0 || i >= len(text) || (text[i] < 'a' || text[i] > 'z') && (text[i] < '0' || text[i] > '9')
	}
	quoted := func(from, to int) bool {
		return (from == 0 || strings.ContainsAny(text[from-1:from], " '\"`=:")) &&
			(to == len(text) || strings.ContainsAny(text[to:to+1], " '\"`") || strings.HasPrefix(text[to:], "..."))
	}
	for _, form := range s.forms {
		for i := range len(text) {
			n := 0
			for n < len(form) && i+n < len(text) && n < leastRun && text[i+n] == form[n] {
				n++
			}
			switch whole, long := n == len(form), n >= leastStart; {
			case i+leastRun <= len(text) && strings.Contains(form, text[i:i+leastRun]):
				n = leastRun
			case whole && (long || outsideWord(i-1) && outsideWord(i+n)), long && quoted(i, i+n):
			default:
				continue
			}
			if marks == nil {
				marks = make([]bool, len(text))
			}
			for k := range n {
				marks[i+k] = true
			}
		}
	}
	return marks
}

// In reports whether text quotes a password.
func (s Secrets) In(text string) bool { return s.find(text) != nil }

// InID is In for a replication or run id. Hex digits agree with a little of a password by chance.
func (s Secrets) InID(id string) bool {
	const run = 12
	if len(s.forms) == 0 {
		return false
	}
	return slices.ContainsFunc(s.forms, func(form string) bool {
		for i := 0; i+run <= len(id); i++ {
			if strings.Contains(form, id[i:i+run]) {
				return true
			}
		}
		return false
	}) || strings.Trim(id, "0123456789abcdef") != "" && s.In(id)
}

// Hide replaces whatever text quotes of a password.
func (s Secrets) Hide(text string) string {
	marks := s.find(text)
	if marks == nil {
		return text
	}
	var b strings.Builder
	for i, marked := range marks {
		if !marked {
			b.WriteByte(text[i])
		} else if i == 0 || !marks[i-1] {
			b.WriteString(hidden)
		}
	}
	return b.String()
}

// openings begin Redis's own errors. They are kept even if a password is among their words, since Regent acts on
// them and a gap in them would give that password away. The longer of two that begin alike comes first.
var openings = []string{
	"WRONGPASS invalid username-password pair or user is disabled.", "NOAUTH Authentication required.",
	"ERR AUTH <password> called without any password configured for the default user.", "ERR invalid password",
	"ERR unknown command", "ERR unknown subcommand", "ERR Unknown subcommand", "ERR Command '", "ERR no such key",
	"ERR max number of clients", "ERR ", "WRONGPASS", "NOAUTH", "NOPERM", "BUSY", "LOADING", "MASTERDOWN", "MISCONF",
	"READONLY", "NOREPLICAS", "OOM ", "WRONGTYPE", "DENIED", "EXECABORT",
}

// Clean makes a server's words fit to keep and to show: short, printable, on one line and without a password.
func (s Secrets) Clean(text string) string {
	var b strings.Builder
	if i := slices.IndexFunc(openings, func(o string) bool { return strings.HasPrefix(text, o) }); i >= 0 {
		b.WriteString(openings[i])
		text = text[b.Len():]
	}
	cut := len(text) > 2*maxText
	for _, r := range s.Hide(text[:min(len(text), 2*maxText)]) {
		if unicode.IsSpace(r) {
			r = ' '
		} else if r == utf8.RuneError || !unicode.IsPrint(r) {
			r = '?'
		}
		if b.Len()+utf8.RuneLen(r) > maxText-len("...") {
			cut = true
			break
		}
		b.WriteRune(r)
	}
	if cut {
		b.WriteString("...")
	}
	return b.String()
}

// vocabulary has the words that Redis gives as values in INFO and CONFIG GET, and on which checks depend.
var vocabulary = strings.Fields(`master slave replica normal pubsub yes no ok err up down online default standalone sentinel cluster
	none string list set hash zset stream`)

// Value is Clean for a value from INFO or CONFIG GET. It leaves alone Redis's own words and numbers, in which a weak
// password may be found by chance, unless the number is itself a password.
func (s Secrets) Value(value string) string {
	if len(value) > maxText {
		return s.Clean(value)
	}
	for word := range strings.SplitSeq(value, " ") {
		number := strings.Trim(word, "0123456789.-:*") == ""
		quotes := slices.ContainsFunc(s.forms, func(form string) bool {
			return len(form) >= leastRun && word == form || len(form) >= 2*leastRun && len(word) >= 2*leastRun && s.InID(word)
		})
		if !slices.Contains(vocabulary, word) && (!number || quotes) {
			return s.Clean(value)
		}
	}
	return value
}

// Redact takes the new names of renamed commands out of a server's error message: Redis repeats the name and the
// arguments of a command that it does not know.
func Redact(message string, access raftstore.Access) string {
	message, _, _ = strings.Cut(message, ", with args beginning with")
	for usual, renamed := range access.Renames {
		for _, quote := range []string{"'", "`"} {
			for _, name := range []string{renamed, strings.ToLower(renamed)} {
				message = strings.ReplaceAll(message, quote+name+quote, quote+usual+quote)
				message = strings.ReplaceAll(message, quote+name+"|", quote+usual+"|")
			}
		}
		message = strings.ReplaceAll(message, "Try "+strings.ToUpper(renamed)+" HELP", "Try "+usual+" HELP")
	}
	return message
}
