package display

import "regent/coordinator/api"

// Gateways writes a group's gateways, and what is wrong with them. With none it writes nothing.
func (s *Screen) Gateways(gateways []api.Gateway) {
	if len(gateways) == 0 {
		return
	}
	rows := [][]Text{s.Header("GATEWAY", "LISTEN", "READS", "DURABLE", "STATE", "CLIENTS")}
	for _, g := range gateways {
		state, clients := s.Paint(Warn, g.State), Safe(Number(int64(g.Clients)))
		switch g.State {
		case api.GatewayServing:
			state = s.Paint(Good, g.State)
		case api.GatewaySilent:
			// Its last count may be a minute old.
			state, clients = s.Paint(Bad, g.State), "-"
		}
		rows = append(rows, []Text{Safe(g.Name), orDash(g.Listen), orDash(g.ListenReads), map[bool]Text{true: "yes", false: "no"}[g.Durable], state, clients})
	}
	s.Table("  ", rows)
	for _, g := range gateways {
		if g.Problem != "" {
			s.Hang("  "+Safe(g.Name)+": ", Safe(g.Problem))
		}
	}
}
