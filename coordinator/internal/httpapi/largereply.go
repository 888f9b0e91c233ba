package httpapi

import (
	"bytes"
	"encoding/json"
	"net/http"

	"regent/coordinator/internal/admission"
)

const (
	// batchBytes is how much of a list or a stream is gathered before it is written.
	batchBytes = 16 << 10
	// entryBytes is the usual size of a group's entry, which a slow reader keeps from being freed.
	entryBytes = 2 << 10
	// concurrentScrapes is how many copies of the metrics are made at a time.
	concurrentScrapes = 2
)

// sendList answers with items inside empty, an object whose one field is an empty list. It writes as it goes,
// so that a thousand clients do not each have the whole text.
func sendList[T any](c *call, empty any, items []T) error {
	const end = "]}"
	text, err := json.Marshal(empty)
	if err != nil {
		return err
	}
	c.w.Header()["Content-Type"] = []string{"application/json"}
	text, separator := bytes.TrimSuffix(text, []byte(end)), ""
	for _, item := range items {
		encoded, err := json.Marshal(item)
		if err != nil {
			// The status may have gone out, so only a broken reply can say that this one is not whole.
			panic(http.ErrAbortHandler)
		}
		text, separator = append(append(text, separator...), encoded...), ","
		if len(text) >= batchBytes {
			if c.push(text) != nil {
				return nil //nolint:nilerr // A client that has gone away is nobody's error.
			}
			text = text[:0]
		}
	}
	_ = c.push(append(text, end+"\n"...))
	return nil
}

// inOnePiece gives each of a handler's replies in one piece, and makes only a few at a time. A client that
// does not read then holds its copy, for which it is charged, and not the turn of the next.
func inOnePiece(handler http.Handler) http.Handler {
	turns := make(chan struct{}, concurrentScrapes)
	render := func(into *bufferedReply, r *http.Request) {
		defer func() { <-turns }()
		handler.ServeHTTP(into, r)
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reply := bufferedReply{header: w.Header(), status: http.StatusOK}
		select {
		case turns <- struct{}{}:
			render(&reply, r)
			newCall(w, r).send(reply.status, w.Header().Get("Content-Type"), reply.Bytes())
		case <-r.Context().Done():
			newCall(w, r).fail(r.Context().Err())
		}
	})
}

type bufferedReply struct {
	bytes.Buffer
	header http.Header
	status int
}

func (r *bufferedReply) Header() http.Header    { return r.header }
func (r *bufferedReply) WriteHeader(status int) { r.status = status }

// chargeForEntries charges for that many groups' entries, and reports whether the connection is still open.
func (c *call) chargeForEntries(n int) bool { return c.client.Hold(admission.Source, n*entryBytes) }
