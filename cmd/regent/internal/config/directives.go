package config

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"regent/internal/redisargs"
)

// directive is one line of a file in Redis's format.
type directive struct {
	// name is in lower case, and has two words for a `sentinel` line.
	name string
	args []string
	at   place
}

// splitWords splits a line as Redis would, and refuses what is most likely a slip.
func splitWords(line string) ([]string, error) {
	var words []string
	for word, err := range redisargs.Split([]byte(line)) {
		switch {
		case hasTypography(string(word.Unquoted)):
			return nil, errTypography
		case errors.Is(err, redisargs.ErrAfterQuote):
			return nil, fmt.Errorf("%w; escape a quote inside a value with a backslash", err)
		case err != nil:
			return nil, fmt.Errorf("%w; close it, or put the whole value in the other kind of quotes", err)
		case !utf8.Valid(word.Text):
			return nil, errors.New(`the \x escapes on this line do not spell UTF-8 text; if it is a password, put it in a password file`)
		}
		words = append(words, string(word.Text))
	}
	return words, nil
}

// eachDirective calls visit for each line that is neither blank nor a comment.
func eachDirective(path, text string, visit func(directive) error) error {
	at := place{source: path}
	for line := range strings.SplitSeq(text, "\n") {
		at.line++
		if bare := strings.TrimSpace(line); bare == "" || bare[0] == '#' {
			continue
		}
		if len(line) > maxValueBytes {
			return at.errorf("this line is over 64 KiB long; check the path")
		}
		words, err := splitWords(line)
		if err != nil {
			return at.errorf("%w", err)
		}
		d := directive{strings.ToLower(words[0]), words[1:], at}
		if d.name == "sentinel" {
			if len(d.args) == 0 {
				continue // It only restates --sentinel.
			}
			d.name, d.args = "sentinel "+strings.ToLower(d.args[0]), d.args[1:]
		}
		if err := visit(d); err != nil {
			return err
		}
	}
	return nil
}

// want checks that d has the arguments that usage names.
func (d directive) want(usage string) error {
	n := len(strings.Fields(usage))
	switch {
	case len(d.args) == n:
		return nil
	case len(d.args) > n && strings.HasPrefix(d.args[n], "#"):
		return d.at.errorf("a comment cannot follow a directive; move it to a line of its own")
	}
	return d.at.errorf("expected `%s %s`; put a value in quotes if it holds a space", d.name, usage)
}

// Renames returns the commands that the rename-command lines of a redis.conf rename, without those that
// they disable. Other lines are passed over.
func Renames(path string) (map[string]string, error) {
	text, err := ReadFile(path)
	if err != nil {
		return nil, err
	}
	var g groupSection
	err = eachDirective(path, text, func(d directive) error {
		if d.name != "rename-command" {
			return nil
		}
		if err := d.want("COMMAND NEW-NAME"); err != nil || d.args[1] == "" {
			return err
		}
		return g.rename(d.at, d.args[0], d.args[1])
	})
	if err == nil && len(g.renames) == 0 {
		err = place{source: path}.errorf("no command is renamed here; write lines such as `rename-command CONFIG NEW-NAME`")
	}
	return g.renames, err
}
