package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"regent/internal/inputfile"
)

// ReadText returns what r holds as UTF-8 with \n line ends, however it was saved. name is for messages.
func ReadText(name string, r io.Reader) (string, error) {
	budget := maxFileBytes
	return readText(name, r, &budget)
}

// ReadFile is ReadText for a file.
func ReadFile(path string) (string, error) {
	budget := maxFileBytes
	return readFile(path, &budget)
}

// readFile is ReadFile for a file whose size is taken out of *budget.
func readFile(path string, budget *int) (string, error) {
	data, err := inputfile.Read(path, *budget)
	if errors.Is(err, inputfile.ErrTooLarge) {
		return "", overLimit(path)
	} else if err != nil {
		return "", err
	}
	*budget -= len(data)
	return decode(path, data)
}

func overLimit(name string) error {
	return fmt.Errorf("%s takes the configuration over its limit of 16 MiB; %s", name, overLimitAdvice)
}

func readText(name string, r io.Reader, budget *int) (string, error) {
	data, err := io.ReadAll(io.LimitReader(r, int64(*budget)+1))
	if err != nil {
		return "", cannotRead(name, err)
	}
	if *budget -= len(data); *budget < 0 {
		return "", overLimit(name)
	}
	return decode(name, data)
}

func cannotRead(name string, err error) error {
	if outer := new(fs.PathError); errors.As(err, &outer) {
		err = outer.Err
	}
	return fmt.Errorf("cannot read %s: %w", name, err)
}

// wideEncoding recognises UTF-16 and UTF-32 by a byte-order mark, or by the zero bytes of a first
// character that is ASCII. It returns nil for anything else.
func wideEncoding(data []byte) encoding.Encoding {
	has := func(prefix string) bool { return bytes.HasPrefix(data, []byte(prefix)) }
	switch {
	case has("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case has("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case has("\xff\xfe"), len(data) >= 2 && data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case has("\xfe\xff"), len(data) >= 2 && data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}

// decode keeps the line numbers. A legacy code page cannot be told from its neighbours, so it is accepted
// only on comment lines, which are blanked.
func decode(name string, data []byte) (string, error) {
	wide := wideEncoding(data)
	if wide != nil {
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			return "", cannotRead(name, err)
		}
	}
	text := strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(string(data))
	var out strings.Builder
	at := place{source: name}
	for line := range strings.SplitSeq(strings.TrimSuffix(text, "\x1a"), "\n") {
		if at.line++; at.line > 1 {
			out.WriteByte('\n')
		}
		// Files that were joined together have a mark at the start of each part.
		line = strings.TrimLeft(line, "\ufeff")
		damaged := !utf8.ValidString(line) || wide != nil && strings.ContainsRune(line, utf8.RuneError)
		switch {
		case strings.ContainsRune(line, 0):
			return "", at.errorf("this line holds a zero byte, so the file is not text or mixes encodings; save it as UTF-8")
		case !damaged:
			out.WriteString(line)
		case !strings.HasPrefix(strings.TrimSpace(line), "#"):
			return "", at.errorf("this line is neither UTF-8 nor UTF-16, and its characters cannot be guessed; save the file as UTF-8")
		}
	}
	return out.String(), nil
}
