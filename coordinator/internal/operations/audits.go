package operations

import (
	"context"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"regent/coordinator/api"
	"regent/coordinator/internal/doctor"
	"regent/coordinator/internal/verify"
	"regent/coordinator/internal/view"
	"regent/raftstore"
)

// inspect returns a group's entry after probing it afresh, with the way to reach its servers.
func (s *Service) inspect(ctx context.Context, name string) (*api.Group, raftstore.Access, error) {
	if g := s.Groups.Group(name); g != nil {
		g.Inspect(ctx)
		if entry := s.View.Group(name); entry != nil {
			return entry.Group, g.Stored().Access, nil
		}
	}
	return nil, raftstore.Access{}, view.NoGroup(name)
}

// concurrentAudits bounds the connections that an audit of every group opens.
const concurrentAudits = 32

func (s *Service) Doctor(ctx context.Context, name string) (api.DoctorReport, error) {
	names := []string{name}
	if name == "" {
		names = nil
		for _, g := range s.View.Groups() {
			names = append(names, g.Name)
		}
	}
	reports := make([]api.DoctorReport, len(names))
	var room reportRoom
	var audits errgroup.Group
	audits.SetLimit(concurrentAudits)
	for i := range names {
		audits.Go(func() error {
			group, access, err := s.inspect(ctx, names[i])
			if err == nil {
				reports[i] = room.fit(doctor.Audit(ctx, group, access, s.View.Cluster()))
			} else if name != "" {
				return err
			}
			return nil
		})
	}
	err := audits.Wait()
	all := api.DoctorReport{Findings: []api.Finding{}, Unchecked: []api.Unchecked{}}
	for _, r := range reports {
		all.Findings, all.Unchecked = append(all.Findings, r.Findings...), append(all.Unchecked, r.Unchecked...)
	}
	return all, err
}

func (s *Service) Verify(ctx context.Context, name string, req api.VerifyRequest, progress func(api.VerifyProgress)) (api.VerifyReport, error) {
	group, access, err := s.inspect(ctx, name)
	if err != nil {
		return api.VerifyReport{}, err
	}
	return verify.Run(ctx, group, access, req, progress)
}

// reportBytes bounds the report on all of the groups together.
const reportBytes = 4 << 20

// reportRoom is shared by the audits that make up one report.
type reportRoom struct{ used atomic.Int64 }

// fit shortens a group's report if the others have left too little room for it.
func (r *reportRoom) fit(report api.DoctorReport) api.DoctorReport {
	size := int64(doctor.Size(report))
	return doctor.Shorten(report, int(reportBytes-r.used.Add(size)+size))
}
