package raftstore

import (
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"time"
)

// JSON is read one group or update at a time, and measured before it is parsed: a megabyte of gzip can
// unpack to a gigabyte, and three bytes of JSON can become 250 in memory.
const (
	// maxUnpacked bounds the JSON of one backup, snapshot or log entry, which is never held whole.
	maxUnpacked = 256 << 20
	// maxState bounds the memory that a snapshot or a log entry is parsed into.
	maxState = 256 << 20

	// maxNewPart bounds the parseCost of a group in a backup, and of an update that is to be committed. A group
	// with the most members and records costs 3 MiB. Several updates add up in one that is stored, and
	// failing to read that would stop the node, so maxStoredPart is far higher.
	maxNewPart    = 4 << 20
	maxStoredPart = 32 << 20
	// No JSON of up to maxUnmeasured bytes can cost more than that.
	maxUnmeasured = 64 << 10
)

// sizeError reports input that is beyond a bound.
type sizeError struct {
	what  string
	limit int
}

func (e sizeError) Error() string { return fmt.Sprintf("%s over %d MiB", e.what, e.limit>>20) }

// parseCost estimates from above what valid JSON takes once it is parsed into the stored types.
func parseCost(data []byte) int {
	const element, key = 256, 16
	cost, quoted := len(data), false
	var open []byte
	for i := 0; i < len(data); i++ {
		switch c := data[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '[':
			open, cost = append(open, c), cost+element
		case c == '{':
			open = append(open, c)
		case c == ']' || c == '}':
			open = open[:len(open)-1]
		case c == ':':
			cost += key
		case c == ',' && open[len(open)-1] == '[':
			cost += element
		}
	}
	return cost
}

// sizeOf returns about how much memory v takes. Text counts as it is long in JSON, so that the size also
// bounds what v is stored as.
func sizeOf(v any) int { return sizeBehind(reflect.ValueOf(v)) }

// sizeBehind counts what v refers to, and not v itself.
func sizeBehind(v reflect.Value) (size int) {
	switch v.Kind() {
	case reflect.String:
		for _, r := range v.String() {
			if size++; r < ' ' || r > '~' || r == '"' || r == '\\' || r == '<' || r == '>' || r == '&' {
				size += len(`\u0000`) - 1
			}
		}
	case reflect.Pointer:
		if !v.IsNil() {
			size = int(v.Type().Elem().Size()) + sizeBehind(v.Elem())
		}
	case reflect.Slice:
		size = v.Cap() * int(v.Type().Elem().Size())
		for i := range v.Len() {
			size += sizeBehind(v.Index(i))
		}
	case reflect.Map:
		for key, value := range v.Seq2() {
			size += 2*int(key.Type().Size()+value.Type().Size()) + sizeBehind(key) + sizeBehind(value)
		}
	case reflect.Struct:
		if v.Type() != reflect.TypeFor[time.Time]() {
			for i := range v.NumField() {
				size += sizeBehind(v.Field(i))
			}
		}
	}
	return size
}

// decoder reads one JSON document in parts.
type decoder struct {
	json    *json.Decoder
	in      io.Reader
	maxPart int
	// read counts the bytes taken from in, and held the memory of the parts that have been kept.
	read, held int
}

func newDecoder(in io.Reader, maxPart int) *decoder {
	d := &decoder{in: in, maxPart: maxPart}
	d.json = json.NewDecoder(d)
	return d
}

func newGzipDecoder(in io.Reader, maxPart int) (*decoder, error) {
	z, err := gzip.NewReader(in)
	if err != nil {
		return nil, err
	}
	return newDecoder(z, maxPart), nil
}

// Read feeds the JSON decoder, which buffers whatever it has not handed out yet.
// It fills p, since the decoder scans a run of spaces anew after each read.
func (d *decoder) Read(p []byte) (n int, err error) {
	if d.read-int(d.json.InputOffset()) > d.maxPart {
		return 0, d.partTooLarge()
	}
	if d.read > maxUnpacked {
		return 0, sizeError{"it unpacks to", maxUnpacked}
	}
	for n < len(p) && err == nil {
		var more int
		more, err = d.in.Read(p[n:])
		n += more
	}
	d.read += n
	return n, err
}

func (d *decoder) partTooLarge() error { return sizeError{"one part of it takes", d.maxPart} }

// rawPart receives the JSON of a value, with no copy.
type rawPart func([]byte) error

func (f *rawPart) UnmarshalJSON(data []byte) error { return (*f)(data) }

// part reads the next value.
func (d *decoder) part(into any) error {
	return d.json.Decode(new(rawPart(func(data []byte) error {
		if parseCost(data) > d.maxPart {
			return d.partTooLarge()
		}
		return json.Unmarshal(data, into)
	})))
}

// skip passes over a field that a later release has added.
func (d *decoder) skip() error { return d.json.Decode(new(rawPart(func([]byte) error { return nil }))) }

// hold counts a part that is kept.
func (d *decoder) hold(part any) error {
	if d.held += sizeOf(part); d.held > maxState {
		return sizeError{"in memory it takes", maxState}
	}
	return nil
}

// each calls next for as long as the array or object that opens with this delimiter has more.
func (d *decoder) each(opening json.Delim, next func() error) error {
	switch token, err := d.json.Token(); {
	case err != nil:
		return err
	case token != opening:
		return fmt.Errorf("no %s at byte %d", opening, d.json.InputOffset())
	}
	for d.json.More() {
		if err := next(); err != nil {
			return err
		}
	}
	_, err := d.json.Token()
	return err
}

// object calls field to read the value of each key.
func (d *decoder) object(field func(key string) error) error {
	return d.each('{', func() error {
		token, err := d.json.Token()
		if err != nil {
			return err
		}
		key, _ := token.(string)
		return field(key)
	})
}

// end reads to the end of the input, which is where gzip has its checksum.
func (d *decoder) end() error {
	switch _, err := d.json.Token(); {
	case err == nil:
		return errors.New("something follows its end")
	case !errors.Is(err, io.EOF):
		return err
	}
	return nil
}

// image reads all but the groups, which it hands to take.
func (d *decoder) image(take func(name string, g *Group) error) (im image, err error) {
	listed := false
	fields := map[string]any{"index": &im.Index, "cluster": &im.Cluster, "members": &im.Members, "retired": &im.Retired}
	err = d.object(func(key string) error {
		switch {
		case key == "format":
			// It is written first, since another format may have another shape.
			if err := d.part(&im.Format); err != nil {
				return err
			}
			return checkFormat(im.Format)
		case key == "groups":
			listed = true
			return d.object(func(name string) error {
				var g *Group
				if err := d.part(&g); err != nil {
					return fmt.Errorf("group %.128q: %w", name, err)
				} else if g == nil {
					return fmt.Errorf("group %.128q is empty", name)
				}
				return take(name, g)
			})
		case fields[key] != nil:
			return d.part(fields[key])
		}
		return d.skip()
	})
	if err == nil {
		err = checkFormat(im.Format)
	}
	if err == nil && !listed {
		err = errors.New("no list of groups")
	}
	return im, err
}

// wholeImage keeps the groups.
func (d *decoder) wholeImage() (image, error) {
	groups := map[string]*Group{}
	im, err := d.image(func(name string, g *Group) error {
		groups[name] = g
		return errors.Join(d.hold(name), d.hold(g))
	})
	im.Groups = groups
	return im, err
}

func (d *decoder) entry() (e Entry, err error) {
	err = d.object(func(key string) error {
		switch key {
		case "term":
			return d.part(&e.Term)
		case "cluster":
			return d.part(&e.Cluster)
		case "updates":
			return d.each('[', func() error {
				var u Update
				if err := d.part(&u); err != nil {
					return err
				}
				e.Updates = append(e.Updates, u)
				return d.hold(&u)
			})
		case "repair":
			im, err := d.wholeImage()
			e.repair = &im
			return err
		}
		return d.skip()
	})
	return e, err
}
