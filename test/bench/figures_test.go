//go:build bench

package bench

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

// samples holds one figure for each run. With none, every statistic is NaN, which meets no target.
type samples struct {
	mu     sync.Mutex
	values []float64
}

func (s *samples) add(value float64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.values = append(s.values, value)
}

// addTime records milliseconds.
func (s *samples) addTime(d time.Duration) { s.add(float64(d) / float64(time.Millisecond)) }

func (s *samples) quantile(q float64) float64 {
	if len(s.values) == 0 {
		return math.NaN()
	}
	sorted, at := slices.Sorted(slices.Values(s.values)), q*float64(len(s.values)-1)
	return (sorted[int(math.Floor(at))] + sorted[int(math.Ceil(at))]) / 2
}

func (s *samples) least() float64  { return s.quantile(0) }
func (s *samples) median() float64 { return s.quantile(0.5) }
func (s *samples) most() float64   { return s.quantile(1) }

// cell is the median, with the worst in brackets if there are several.
func (s *samples) cell(unit string, worst func(*samples) float64) (text string) {
	if len(s.values) > 0 {
		text = withUnit(s.median(), unit)
	}
	if len(s.values) > 1 {
		text += " (" + number(worst(s)) + ")"
	}
	return text
}

// A pair is a yardstick, which is Sentinel unless a row's columns say otherwise, and what is held
// against it.
type pair struct{ base, regent *samples }

func newPair() pair { return pair{new(samples), new(samples)} }

func (p pair) of(sys system) *samples {
	if sys.name == regent.name {
		return p.regent
	}
	return p.base
}

// A row is one line of a table.
type row struct {
	label          string
	columns, cells [2]string
	// moreColumns and moreCells follow those, and have no part in the ratio.
	moreColumns, moreCells []string
	runs, ratio            string
	// target is empty for a figure that is only reported.
	target string
	met    bool
	// bar is the row's name in the chart, if it is drawn, and medians are its lengths.
	bar     string
	medians [2]float64
}

var bothSystems = [2]string{"Sentinel", "Regent"}

// broken stands for the figure of a run that did not get to its end.
const broken = "run broke"

// row reports a figure of which less is better.
func (p pair) row(label, unit string) row { return p.describe(label, unit, (*samples).most) }

// rate reports a figure of which more is better.
func (p pair) rate(label string) row { return p.describe(label, "", (*samples).least) }

func (p pair) describe(label, unit string, worst func(*samples) float64) row {
	r := row{label: label, columns: bothSystems, runs: strconv.Itoa(len(p.regent.values))}
	for i, s := range []*samples{p.base, p.regent} {
		r.medians[i], r.cells[i] = s.median(), s.cell(unit, worst)
	}
	if len(p.regent.values) == 0 {
		r.cells[1] = broken
	}
	if n := len(p.base.values); n > 0 && n != len(p.regent.values) {
		r.runs = fmt.Sprint(n, " and ", r.runs)
	}
	if ratio := r.medians[1] / r.medians[0]; ratio > 0 && ratio < 0.2 {
		r.ratio = "1/" + number(1/ratio)
	} else if ratio > 0 && !math.IsInf(ratio, 0) {
		r.ratio = fmt.Sprintf("%.2f×", ratio)
	}
	return r
}

// fraction is a row whose target is one part in so many of the yardstick.
func (p pair) fraction(label, unit string, parts float64) row {
	return p.row(label, unit).wants(fmt.Sprint("at most 1/", parts), p.regent.median()*parts <= p.base.median())
}

func (r row) wants(target string, met bool) row {
	r.target, r.met = target, met
	return r
}

func (r row) charted(bar string) row {
	r.bar = bar
	return r
}

func (r row) withoutRatio() row {
	r.ratio = ""
	return r
}

func withUnit(value float64, unit string) string {
	return strings.TrimSpace(strings.Replace(number(value)+" "+unit, " %", "%", 1))
}

// number has one decimal below 100, and commas between thousands.
func number(value float64) string {
	if math.Abs(value) < 100 {
		return strings.TrimSuffix(fmt.Sprintf("%.1f", value), ".0")
	}
	text := fmt.Sprintf("%.0f", value)
	for at := len(text) - 3; at > 0 && text[at-1] != '-'; at -= 3 {
		text = text[:at] + "," + text[at:]
	}
	return text
}

func TestRowsSayMetOnlyWhenMeasured(t *testing.T) {
	of := func(values ...float64) *samples { return &samples{values: values} }
	for want, p := range map[string]pair{
		"| x | 2,000 ms (3,000) | 50 ms (900) | 3 | 1/40 | at most 1/40 | met |":       {of(3000, 1000, 2000), of(900, 50, 10)},
		"| x | 2,000 ms | 51 ms (52) | 1 and 2 | 1/39.2 | at most 1/40 | **missed** |": {of(2000), of(50, 52)},
		"| x | 2,000 ms | run broke | 1 and 0 | at most 1/40 | **missed** |":           {of(2000), of()},
		"| x | 1 ms | 1 | at most 1/40 | **missed** |":                                 {of(), of(1)},
	} {
		if got := table([]row{p.fraction("x", "ms", 40)}); !strings.Contains(got, want) {
			t.Errorf("got\n%swant the line\n%s", got, want)
		}
	}
}
