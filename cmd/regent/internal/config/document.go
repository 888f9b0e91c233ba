// Package config works out a node's or a gateway's settings from flags, REGENT_* variables and a file, in that
// order of precedence. A node's file is a regent.yaml or a sentinel.conf; both are read into one document, so
// the two formats share every check. No message from this package holds a secret.
package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
)

// place is where a value came from: a line of a file, or a flag or a variable with no line.
type place struct {
	source string
	line   int
}

func (p place) String() string {
	if p.line == 0 {
		return p.source
	}
	return fmt.Sprintf("%s:%d", p.source, p.line)
}

func (p place) errorf(format string, args ...any) error {
	return fmt.Errorf("%s: %w", p, fmt.Errorf(format, args...))
}

// Note is something that does not stop a node from starting, but that its operator should know.
type Note struct {
	// Where is FILE:LINE, a file or a variable.
	Where   string `json:"where"`
	Message string `json:"message"`
}

func (n Note) String() string { return n.Where + ": " + n.Message }

// entry is one setting's text. A list has commas between its items, and a path is absolute.
type entry struct {
	value string
	at    place
}

// section holds entries by their setting's key.
type section map[string]entry

type groupSection struct {
	name     string
	at       place
	settings section
	renames  map[string]string
}

type hookSection struct {
	at       place
	settings section
}

// document is what a file says, in Regent's words.
type document struct {
	// node has the top level, in a gateway's file too.
	node   section
	groups []*groupSection
	hooks  []hookSection
	notes  []Note
	// notesCut is set once maxNotes has been reached.
	notesCut bool
	// sentinel is set for a sentinel.conf.
	sentinel *impliedSettings
}

func (d *document) notef(at place, format string, args ...any) {
	d.notes = append(d.notes, Note{at.String(), fmt.Sprintf(format, args...)})
}

// noteLinef is notef for what any number of lines may say.
func (d *document) noteLinef(at place, format string, args ...any) {
	if len(d.notes) < maxNotes {
		d.notef(at, format, args...)
	} else if !d.notesCut {
		d.notesCut = true
		d.notef(at, "from here on, the lines that have no effect are not listed")
	}
}

// closest returns the candidate that word is most likely a slip for, or "".
func closest(word string, candidates []string) string {
	if len(word) > 64 {
		return ""
	}
	word = strings.ReplaceAll(strings.ToLower(word), "_", "-")
	best, least := "", min(len(word)/4, 2)+2
	for _, candidate := range candidates {
		if d := levenshtein.ComputeDistance(word, strings.ToLower(candidate)); d < least {
			best, least = candidate, d
		}
	}
	return best
}

// Suggest ends a message about an unknown word with the likely one, or else with fallback.
func Suggest(word string, candidates []string, fallback string) string {
	best := closest(word, candidates)
	for _, candidate := range candidates {
		if best == "" && len(word) > 3 && (strings.HasPrefix(word, candidate+"-") || strings.HasPrefix(candidate, word+"-") || strings.HasSuffix(candidate, "-"+word)) {
			best = candidate
		}
	}
	if best == "" {
		return fallback
	}
	return fmt.Sprintf("did you mean %q?", best)
}

var keyword = regexp.MustCompile(`^[A-Za-z][A-Za-z_-]{0,47}$`)

// quoteKeyword quotes a word that stands where a keyword should, unless it may be a stray secret.
func quoteKeyword(word string) string {
	if !keyword.MatchString(word) {
		return "on this line"
	}
	return fmt.Sprintf("%q", word)
}

func (g *groupSection) rename(at place, command, renamed string) error {
	command = strings.ToUpper(command)
	if _, repeated := g.renames[command]; repeated {
		return at.errorf("this command has already been renamed; keep one line")
	}
	if g.renames == nil {
		g.renames = map[string]string{}
	}
	g.renames[command] = renamed
	return nil
}

var errTypography = errors.New("this line holds a typographic quote or an unusual space, as text pasted from a page does; retype it, or put the value in straight quotes if the character is meant")

// hasTypography reports whether an unquoted word has a character that only looks like a quote or a space.
func hasTypography(word string) bool {
	first, _ := utf8.DecodeRuneInString(word)
	return strings.ContainsRune("“”„‘’", first) || strings.ContainsFunc(word, func(r rune) bool {
		return r > unicode.MaxASCII && unicode.IsSpace(r) || r == '\u200b' || r == '\ufeff'
	})
}
