// Package display writes Regent's output for people and for scripts. Text from outside, such as a name or
// a server's error, never reaches the terminal as control characters.
package display

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/term"
	"golang.org/x/text/width"
)

// Text is ready for the terminal: it is safe, and may be coloured.
type Text string

// Screen is one output stream.
type Screen struct {
	w     io.Writer
	color bool
	// columns is 0 unless the stream is a terminal.
	columns int
	// groupWidth is that of the longest group name among the events so far.
	groupWidth int
	err        error
}

// New returns a screen that uses colour only on a terminal, and there only if NO_COLOR is not set.
func New(w io.Writer, getenv func(string) string) *Screen {
	s := &Screen{w: w}
	if file, ok := w.(*os.File); ok && term.IsTerminal(int(file.Fd())) && getenv("TERM") != "dumb" {
		columns, _, _ := term.GetSize(int(file.Fd()))
		s.columns, s.color = cmp.Or(max(columns, 0), 80), getenv("NO_COLOR") == ""
	}
	return s
}

// Err returns the first failure to write.
func (s *Screen) Err() error { return s.err }

// Write passes p on as it is.
func (s *Screen) Write(p []byte) (int, error) {
	n, err := s.w.Write(p)
	s.err = cmp.Or(s.err, err)
	return n, err
}

func (s *Screen) put(text string) { _, _ = io.WriteString(s, text) }

// Safe escapes whatever could move the cursor, reorder a line or hide in it.
func Safe(text string) Text {
	var out strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, `\x%02x`, text[0])
		case unicode.IsGraphic(r):
			out.WriteRune(r)
		default:
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
		text = text[size:]
	}
	return Text(out.String())
}

// Textf formats with each argument made safe, unless it is Text already.
func Textf(format string, args ...any) Text {
	safe := make([]any, len(args))
	for i, arg := range args {
		switch arg := arg.(type) {
		case Text, int, int64, uint64, float64:
			safe[i] = arg
		default:
			safe[i] = Safe(fmt.Sprint(arg))
		}
	}
	return Text(fmt.Sprintf(format, safe...))
}

// Linef writes one line, formatted as by Textf.
func (s *Screen) Linef(format string, args ...any) { s.put(string(Textf(format, args...)) + "\n") }

// Sayf is Linef for prose, which a terminal gets folded at its spaces.
func (s *Screen) Sayf(format string, args ...any) { s.Hang("", Textf(format, args...)) }

// Blank writes an empty line.
func (s *Screen) Blank() { s.put("\n") }

// Style is a terminal's code for a colour or a weight.
type Style string

// The styles.
const (
	Bold   Style = "1"
	Dim    Style = "2"
	Bad    Style = "31"
	Good   Style = "32"
	Warn   Style = "33"
	Accent Style = "36"
)

// Paint makes text safe and gives it a style.
func (s *Screen) Paint(style Style, text string) Text {
	if !s.color || style == "" || text == "" {
		return Safe(text)
	}
	return "\x1b[" + Text(style) + "m" + Safe(text) + "\x1b[0m"
}

var styling = regexp.MustCompile("\x1b\\[[0-9]+m")

func (t Text) width() (columns int) {
	for _, r := range styling.ReplaceAllString(string(t), "") {
		switch kind := width.LookupRune(r).Kind(); {
		case unicode.In(r, unicode.Mn, unicode.Me):
		case kind == width.EastAsianWide, kind == width.EastAsianFullwidth:
			columns += 2
		default:
			columns++
		}
	}
	return columns
}

func (t Text) padded(columns int) Text {
	return t + Text(strings.Repeat(" ", max(0, columns-t.width())))
}

// Hang writes lead and then text. On a terminal the text is folded, and its lines start under its first.
func (s *Screen) Hang(lead, text Text) {
	indent := lead.width()
	if s.columns-indent < 24 {
		s.put(strings.TrimRight(string(lead+text), " ") + "\n")
		return
	}
	line, used := lead, indent
	for i, word := range strings.Split(string(text), " ") {
		size := Text(word).width()
		if i > 0 && used+1+size > s.columns {
			s.put(string(line) + "\n")
			line, used = Text("").padded(indent), indent
		} else if i > 0 {
			line, used = line+" ", used+1
		}
		line, used = line+Text(word), used+size
	}
	s.put(strings.TrimRight(string(line), " ") + "\n")
}

// Table writes rows in aligned columns, without those that are empty in every row. The last column is
// folded as by Hang.
func (s *Screen) Table(indent Text, rows [][]Text) {
	var widths []int
	for _, row := range rows {
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], cell.width())
		}
	}
	for _, row := range rows {
		lead := indent
		for i, cell := range row[:len(row)-1] {
			if widths[i] > 0 {
				lead += cell.padded(widths[i] + 2)
			}
		}
		s.Hang(lead, row[len(row)-1])
	}
}

// Header returns a table's first row.
func (s *Screen) Header(titles ...string) []Text {
	row := make([]Text, len(titles))
	for i, title := range titles {
		row[i] = s.Paint(Dim, title)
	}
	return row
}

// JSON writes a value, indented.
func (s *Screen) JSON(value any) { s.encode(value, "  ") }

// JSONLine writes a value on one line.
func (s *Screen) JSONLine(value any) { s.encode(value, "") }

var notInSync = regexp.MustCompile(`,\s*"in_sync": ?false(,\s*"out_of_sync")?`)

// withoutUnknownSync drops each in_sync that is false for no reason. An older node sent none, and a script
// must not be told that its members are outside the set.
func withoutUnknownSync(encoded string) string {
	return notInSync.ReplaceAllStringFunc(encoded, func(field string) string {
		if strings.HasSuffix(field, "false") {
			return ""
		}
		return field
	})
}

// encode also escapes the control characters beyond ASCII, which encoding/json lets through.
func (s *Screen) encode(value any, indent string) {
	var encoded bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	if err := encoder.Encode(value); err != nil {
		s.err = cmp.Or(s.err, err)
		return
	}
	var out strings.Builder
	for _, r := range withoutUnknownSync(encoded.String()) {
		if r == '\n' || unicode.IsGraphic(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	s.put(out.String())
}

// Progress redraws a bar on the current line of a terminal, and writes nothing elsewhere.
func (s *Screen) Progress(done, total int64, unit string) {
	if s.columns == 0 {
		return
	}
	share := min(1, float64(max(done, 0))/float64(max(total, 1)))
	label := Textf(" %3.0f%%  %s of %s %s", 100*share, Number(done), Number(total), unit)
	size := min(40, s.columns-label.width()-1)
	if size < 0 {
		return
	}
	filled := int(share * float64(size))
	s.put("\r" + string(s.Paint(Accent, strings.Repeat("█", filled))+s.Paint(Dim, strings.Repeat("░", size-filled))+label) + "\x1b[K")
}

// ClearProgress removes the bar.
func (s *Screen) ClearProgress() {
	if s.columns > 0 {
		s.put("\r\x1b[K")
	}
}

// Columns returns the terminal's width, or 0 if the stream is not a terminal.
func (s *Screen) Columns() int { return s.columns }
