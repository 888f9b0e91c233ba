package api

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

func groupPath(group string) string { return "/v1/groups/" + url.PathEscape(group) }

// scopedPath returns the route for one group, or for all if the name is empty.
func scopedPath(group, route string) string {
	if group == "" {
		return "/v1" + route
	}
	return groupPath(group) + route
}

func get(path string) call { return call{method: http.MethodGet, path: path} }

func change(method, path string, body any) call {
	return call{method: method, path: path, body: body, change: true, extra: slowCall}
}

// Groups returns every group.
func (c *Client) Groups(ctx context.Context) ([]Group, error) {
	body, err := fetch[struct{ Groups []Group }](ctx, c, get("/v1/groups"))
	return body.Groups, err
}

// Group returns one group.
func (c *Client) Group(ctx context.Context, name string) (Group, error) {
	return fetch[Group](ctx, c, get(groupPath(name)))
}

// AddGroup creates a group, and reports whether it was new.
func (c *Client) AddGroup(ctx context.Context, name string, spec GroupSpec) (group Group, created bool, err error) {
	r := change(http.MethodPut, groupPath(name), spec)
	resp, err := c.send(ctx, r)
	if err != nil {
		return group, false, err
	}
	defer resp.Body.Close()
	if err := json.NewDecoder(resp.Body).Decode(&group); err != nil {
		return group, false, unreadable(resp, r, err)
	}
	return group, resp.StatusCode == http.StatusCreated, nil
}

// SetGroup changes the settings that the patch names.
func (c *Client) SetGroup(ctx context.Context, name string, patch SettingsPatch) (Group, error) {
	return fetch[Group](ctx, c, change(http.MethodPatch, groupPath(name), patch))
}

// RemoveGroup stops watching a group. Its servers are left as they are.
func (c *Client) RemoveGroup(ctx context.Context, name string) error {
	_, err := fetch[struct{}](ctx, c, change(http.MethodDelete, groupPath(name), nil))
	return err
}

// PauseGroup stops automatic changes to a group.
func (c *Client) PauseGroup(ctx context.Context, name string) (Group, error) {
	return fetch[Group](ctx, c, change(http.MethodPost, groupPath(name)+"/pause", nil))
}

// ResumeGroup undoes PauseGroup.
func (c *Client) ResumeGroup(ctx context.Context, name string) (Group, error) {
	return fetch[Group](ctx, c, change(http.MethodPost, groupPath(name)+"/resume", nil))
}

// MasterQuery refines a look-up. The zero value answers at once with what the node can vouch for.
type MasterQuery struct {
	// Wait, if positive, blocks for up to that long until the epoch is later than After.
	Wait  time.Duration
	After uint64
	// Consistent checks the answer with a quorum. Stale accepts one that the node cannot vouch for.
	Consistent, Stale bool
}

// Master looks up a group's master.
func (c *Client) Master(ctx context.Context, group string, q MasterQuery) (Master, error) {
	r := get(groupPath(group) + "/master")
	r.query = url.Values{}
	if q.Wait > 0 {
		r.extra = q.Wait
		r.query.Set("after", strconv.FormatUint(q.After, 10))
		r.query.Set("wait", q.Wait.String())
	}
	if q.Consistent {
		r.extra += 10 * time.Second
		r.query.Set("consistent", "true")
	}
	if q.Stale {
		r.query.Set("stale", "true")
	}
	return fetch[Master](ctx, c, r)
}

// ReplicaQuery refines Replicas. The zero value gives those that are fit to read from.
type ReplicaQuery struct {
	// All includes the replicas that are not fit.
	All bool
	// MaxLag, if positive, leaves out those that lag by more.
	MaxLag time.Duration
	// FallbackToMaster gives the master when no replica is fit.
	FallbackToMaster bool
}

// ReplicaList answers a look-up of replicas.
type ReplicaList struct {
	Group    string     `json:"group"`
	Epoch    uint64     `json:"epoch"`
	Replicas []Instance `json:"replicas"`
}

// Replicas looks up a group's replicas.
func (c *Client) Replicas(ctx context.Context, group string, q ReplicaQuery) (ReplicaList, error) {
	r := get(groupPath(group) + "/replicas")
	r.query = url.Values{}
	if q.All {
		r.query.Set("all", "true")
	}
	if q.MaxLag > 0 {
		r.query.Set("max-lag", q.MaxLag.String())
	}
	if q.FallbackToMaster {
		r.query.Set("fallback", "master")
	}
	return fetch[ReplicaList](ctx, c, r)
}

// Failover asks for another master. An aborted failover is a result, not an error.
func (c *Client) Failover(ctx context.Context, group string, req FailoverRequest) (Failover, error) {
	r := change(http.MethodPost, groupPath(group)+"/failover", req)
	r.change = !req.DryRun
	return fetch[Failover](ctx, c, r)
}

// History returns a group's failovers, or every group's if the name is empty. The newest comes first,
// and one that is running is included.
func (c *Client) History(ctx context.Context, group string) ([]Failover, error) {
	body, err := fetch[struct{ Failovers []Failover }](ctx, c, get(scopedPath(group, "/history")))
	return body.Failovers, err
}

// ChangeInstance applies the verb forget, adopt, drain or undrain to one member of a group.
func (c *Client) ChangeInstance(ctx context.Context, group, addr, verb string) (Group, error) {
	path := groupPath(group) + "/instances/" + url.PathEscape(addr) + "/" + url.PathEscape(verb)
	return fetch[Group](ctx, c, change(http.MethodPost, path, nil))
}

// Doctor audits a group, or every group if the name is empty.
func (c *Client) Doctor(ctx context.Context, group string) (DoctorReport, error) {
	r := get(scopedPath(group, "/doctor"))
	r.extra = slowCall
	return fetch[DoctorReport](ctx, c, r)
}

// Cluster returns one node's view of the coordinators.
func (c *Client) Cluster(ctx context.Context) (Cluster, error) {
	return fetch[Cluster](ctx, c, get("/v1/cluster"))
}

// RemoveNode takes a coordinator out of the cluster.
func (c *Client) RemoveNode(ctx context.Context, name string) error {
	_, err := fetch[struct{}](ctx, c, change(http.MethodDelete, "/v1/cluster/nodes/"+url.PathEscape(name), nil))
	return err
}

// TransferLeadership hands leadership to the named node, or to any if the name is empty.
func (c *Client) TransferLeadership(ctx context.Context, to string) (Cluster, error) {
	return fetch[Cluster](ctx, c, change(http.MethodPost, "/v1/cluster/transfer", map[string]string{"to": to}))
}

// Backup returns the cluster's state, which holds the groups' Redis passwords.
func (c *Client) Backup(ctx context.Context) ([]byte, error) {
	r := get("/v1/cluster/backup")
	r.extra = slowCall
	resp, err := c.send(ctx, r)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	backup, err := io.ReadAll(io.LimitReader(resp.Body, maxBackupBytes+1))
	if len(backup) > maxBackupBytes {
		err = tooLarge(maxBackupBytes)
	}
	if err != nil {
		return nil, unreadable(resp, r, err)
	}
	return backup, nil
}

// Restore brings in a backup's groups, paused, and returns their names.
func (c *Client) Restore(ctx context.Context, backup []byte) ([]string, error) {
	body, err := fetch[struct{ Groups []string }](ctx, c, change(http.MethodPost, "/v1/cluster/restore", backup))
	return body.Groups, err
}
