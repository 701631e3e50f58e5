package main

import (
	"fmt"
	"os"
)

// cpuTicks returns how long the machine's CPUs have been idle, and how long they have been
// up. Both are zero where there is no /proc.
func cpuTicks() (idle, total float64) {
	stat, _ := os.ReadFile("/proc/stat")
	var user, nice, system, ioWait, irq, softIRQ, stolen float64
	if _, err := fmt.Sscanf(string(stat), "cpu %f %f %f %f %f %f %f %f", &user, &nice, &system, &idle, &ioWait, &irq, &softIRQ, &stolen); err != nil {
		return 0, 0
	}
	return idle + ioWait, user + nice + system + idle + ioWait + irq + softIRQ + stolen
}

// cpuUse is over all the samples together, because one lasts only a few ticks.
func (s series) cpuUse(prefix string) string {
	total := s.sum(prefix + "ticks")
	if total == 0 {
		return "?"
	}
	return fmt.Sprintf("%.0f%%", 100*(1-s.sum(prefix+"idle ticks")/total))
}
