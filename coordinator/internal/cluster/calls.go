package cluster

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"

	"regent/coordinator/internal/peer"
)

// The calls between nodes. Any holder of the secret may make the first three; the rest are for nodes of
// the same cluster.
const (
	methodHello  = "hello"
	methodPledge = "pledge"
	methodAdmit  = "admit"

	methodTerm      = "term"
	methodAwait     = "await"
	methodReadIndex = "read-index"
	methodForward   = "forward"
	// The first release lacks these.
	methodLogSum    = "log-sum"
	methodReadState = "read-state"
	methodReport    = "report"
)

// An error travels as text. Every release words these two in this way.
const (
	notInCluster = "is not in this cluster"
	notKnown     = "does not know the call"
)

func unknownCall(err error) bool { return err != nil && strings.Contains(err.Error(), notKnown) }

// ask puts a question that is safe to repeat.
func ask[Reply any](ctx context.Context, c *Cluster, to peer.Target, method string, request any) (Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, c.askLimit())
	defer cancel()
	return exchange[Reply](request, func(body []byte) ([]byte, error) { return c.endpoint.Ask(ctx, to, method, body) })
}

func exchange[Reply any](request any, send func([]byte) ([]byte, error)) (reply Reply, err error) {
	body, err := json.Marshal(request)
	if err == nil {
		body, err = send(body)
	}
	if err == nil {
		err = json.Unmarshal(body, &reply)
	}
	return reply, err
}

func answer[Request, Reply any](body []byte, f func(Request) (Reply, error)) ([]byte, error) {
	var request Request
	if err := json.Unmarshal(body, &request); err != nil {
		return nil, err
	}
	reply, err := f(request)
	if err != nil {
		return nil, err
	}
	return json.Marshal(reply)
}

func (c *Cluster) serve(ctx context.Context, from peer.Node, method string, body []byte) ([]byte, error) {
	switch method {
	case methodHello:
		return json.Marshal(c.hello())
	case methodPledge:
		return json.Marshal(c.pledge(from.ID))
	case methodAdmit:
		return answer(body, func(caughtUp bool) (admission, error) {
			a, err := c.admit(ctx, from, caughtUp)
			a.Peers = c.peers()
			return a, err
		})
	}
	if from.Cluster == "" || from.Cluster != c.clusterID() {
		return nil, fmt.Errorf("node %s %s", peer.Name(from.ID), notInCluster)
	}
	switch method {
	case methodTerm:
		return json.Marshal(c.raft.CurrentTerm())
	case methodAwait:
		ctx, cancel := context.WithTimeout(ctx, c.leaderWait())
		defer cancel()
		return answer(body, func(index uint64) (struct{}, error) { return struct{}{}, c.store.Await(ctx, index) })
	case methodLogSum:
		return answer(body, c.serveLogSum)
	case methodReport:
		return c.serveReport(from.ID, body)
	case methodReadState:
		return answer(body, func(term uint64) (digest, error) { return c.serveReadState(ctx, from.ID, term) })
	case methodReadIndex:
		return answer(body, func(term uint64) (uint64, error) { return c.serveReadIndex(ctx, from.ID, term) })
	case methodForward:
		return answer(body, func(req leaderRequest) (leaderReply, error) { return c.execute(ctx, req), nil })
	}
	return nil, fmt.Errorf("node %s %s %.64q: it runs an older release", c.cfg.Name, notKnown, method)
}
