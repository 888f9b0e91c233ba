package guard

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

const maxSecretBytes = 64 << 10

// Secret is given as a value or as the file that holds it. Each line is accepted, which lets an old and
// a new secret overlap during a rotation.
type Secret struct {
	Value, File string
}

// Read returns the secret's lines joined by newlines, or "" for a secret that is not set.
func (s Secret) Read() (string, error) {
	lines, err := s.Lines()
	return strings.Join(lines, "\n"), err
}

// Lines returns the lines that are not blank, without the space around them. A secret that is set but
// has no such line is an error.
func (s Secret) Lines() ([]string, error) {
	text := s.Value
	switch {
	case s == (Secret{}):
		return nil, nil
	case s.Value != "" && s.File != "":
		return nil, fmt.Errorf("both a value and the file %s are given; keep one", s.File)
	case s.File != "":
		var err error
		if text, err = readSecretFile(s.File); err != nil {
			return nil, err
		}
	}
	var lines []string
	for line := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	switch {
	case len(lines) > 0:
		return lines, nil
	case s.File != "":
		return nil, fmt.Errorf("%s is empty; put the secret in it, for example from `openssl rand -hex 32`", s.File)
	}
	return nil, errors.New("the value is only white space; give a secret or leave it unset")
}

func readSecretFile(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxSecretBytes+1))
	if len(text) > maxSecretBytes {
		return "", fmt.Errorf("%s is over 64 KiB, too large for a secret; check the path", path)
	}
	return string(text), err
}
