//go:build bench

package bench

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// chart draws the medians of the charted rows as pairs of bars, on one linear scale from zero.
func chart(rows []row) string {
	const (
		width, margin, longest = 720, 20, 590
		top, pitch, thickness  = 64, 66, 16
	)
	colours := [2]string{"#8c959f", "#0969da"}
	rows = slices.DeleteFunc(slices.Clone(rows), func(r row) bool { return r.bar == "" || r.ratio == "" })
	var most float64
	for _, r := range rows {
		most = max(most, r.medians[0], r.medians[1])
	}

	var b strings.Builder
	height := top + pitch*len(rows)
	text := func(x float64, y int, weight, words string) {
		fmt.Fprintf(&b, `<text x="%.0f" y="%d" font-weight="%s">%s</text>`+"\n", x, y, weight, html.EscapeString(words))
	}
	bar := func(x float64, y int, length float64, colour string) {
		fmt.Fprintf(&b, `<rect x="%.0f" y="%d" width="%.1f" height="%d" fill="%s"/>`+"\n", x, y, length, thickness, colour)
	}
	const title = "Median time to recover, shorter is better"
	fmt.Fprintf(&b, `<svg xmlns="http://www.w3.org/2000/svg" role="img" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" `+
		`font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">`+"\n<title>%s</title>\n", width, height, title)
	b.WriteString(`<rect width="100%" height="100%" fill="#fff"/>` + "\n")
	text(margin, 30, "bold", title)
	for i, name := range bothSystems {
		x := float64(width - 200 + 95*i)
		bar(x, 17, thickness, colours[i])
		text(x+thickness+6, 30, "normal", name)
	}
	for i, r := range rows {
		y := top + pitch*i
		text(margin, y, "bold", r.bar)
		for side, median := range r.medians {
			length, barTop := max(1, longest*median/most), y+7+side*(thickness+3)
			bar(margin, barTop, length, colours[side])
			label := withUnit(median, "ms")
			if side == 1 {
				label += " (" + r.ratio + ")"
			}
			text(margin+length+6, barTop+13, "normal", label)
		}
	}
	b.WriteString("</svg>\n")
	return b.String()
}
