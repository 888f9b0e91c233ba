package lab

import (
	"context"
	"fmt"
)

// Stamp is the position that Regent writes into a server's data.
type Stamp struct {
	ID     string
	Offset int64
}

// Stamp reads the server's stamp. Having none is an error. It never fails the test.
func (r *Redis) Stamp() (stamp Stamp, err error) {
	text, err := r.Client.FCallRO(context.Background(), "regent_stamp", nil).Text()
	if err == nil {
		_, err = fmt.Sscan(text, &stamp.ID, &stamp.Offset)
	}
	if err != nil {
		return Stamp{}, fmt.Errorf("the stamp of %s: %w", r.Addr, err)
	}
	return stamp, nil
}
