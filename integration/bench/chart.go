package main

import (
	"bytes"
	"errors"
	"fmt"
	"html"
	"os"
	"slices"
)

// drawChart draws, for each comparison of the first workload at 8 clients, first requests as a share of plain.
func drawChart(path string, all []comparison) error {
	const label, full, panel, row = 150, 240, 290, 28
	first := all[0].workload
	all = slices.DeleteFunc(all, func(c comparison) bool { return c.clients != 8 || c.workload != first })
	if len(all) == 0 {
		return errors.New("the chart needs 8 among -clients")
	}
	designs := slices.DeleteFunc(slices.Clone(all[0].designs), func(d design) bool { return d.table == "" || d.name == release })
	for _, d := range designs {
		if all[0].samples[d.base] == nil {
			return fmt.Errorf("the chart needs %q among -designs", d.base)
		}
	}
	bottom := 62 + row*len(designs)

	var svg bytes.Buffer
	text := func(x, y int, attributes, content string) {
		fmt.Fprintf(&svg, `<text x="%d" y="%d" %s>%s</text>`+"\n", x, y, attributes, html.EscapeString(content))
	}
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13" fill="#222">
<rect width="100%%" height="100%%" fill="#fff"/>
`, label+panel*len(all), bottom+26)
	text(10, 22, `font-size="15" font-weight="bold"`, "First requests a second, as a share of the same work with no idempotency")
	for i, c := range all {
		left := label + i*panel
		text(left, 50, "", c.title())
		fmt.Fprintf(&svg, `<path d="M%d 58V%d" stroke="#888" stroke-dasharray="3"/>`+"\n", left+full, bottom)
		text(left+full, bottom+16, `text-anchor="middle"`, "1.00")
		for j, d := range designs {
			y, share, colour := 62+j*row, c.ratio(d.name, "first ", d.base, "first "), "#2563a8"
			switch d.table {
			case leasesTable:
				colour = "#767676"
			case limitTable:
				colour = "#222"
			}
			if i == 0 {
				text(label-10, y+15, `text-anchor="end"`, d.name)
			}
			fmt.Fprintf(&svg, `<rect x="%d" y="%d" width="%.0f" height="20" fill="%s"/>`+"\n", left, y, share*full, colour)
			text(left+int(share*full)-5, y+15, `text-anchor="end" fill="#fff"`, fmt.Sprintf("%.2f", share))
		}
	}
	svg.WriteString("</svg>\n")
	return os.WriteFile(path, svg.Bytes(), 0o644)
}
