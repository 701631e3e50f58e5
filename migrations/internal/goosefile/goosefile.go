// Package goosefile splits goose's SQL files into their two directions.
package goosefile

import (
	"fmt"
	"io/fs"
	"strings"
)

// A Migration is the SQL of one file, without goose's annotations.
type Migration struct {
	// Name is that of the file, without ".sql".
	Name     string
	Up, Down string
}

// Read returns the migrations at the root of files. That of version n is at n-1.
func Read(files fs.FS) ([]Migration, error) {
	names, err := fs.Glob(files, "*.sql")
	if err != nil {
		return nil, err
	}
	all := make([]Migration, len(names))
	for i, name := range names {
		if prefix := fmt.Sprintf("%05d_", i+1); !strings.HasPrefix(name, prefix) {
			return nil, fmt.Errorf("%s: the name must start with %s", name, prefix)
		}
		text, err := fs.ReadFile(files, name)
		if err != nil {
			return nil, err
		}
		all[i].Name = strings.TrimSuffix(name, ".sql")
		if all[i].Up, all[i].Down, err = split(string(text)); err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
	}
	return all, nil
}

func split(text string) (up, down string, err error) {
	var sections []string
	for line := range strings.Lines(text) {
		_, annotation, annotated := strings.Cut(strings.TrimSpace(line), "+goose ")
		switch {
		case !annotated && len(sections) > 0:
			sections[len(sections)-1] += line
		case annotation == "Up" && len(sections) == 0, annotation == "Down" && len(sections) == 1:
			sections = append(sections, "")
		case annotated && annotation != "StatementBegin" && annotation != "StatementEnd":
			// Such as NO TRANSACTION, which the other ways of migrating would not honour.
			return "", "", fmt.Errorf("unexpected annotation %q", annotation)
		}
	}
	if len(sections) != 2 {
		return "", "", fmt.Errorf("found %d of the sections Up and Down", len(sections))
	}
	return strings.TrimSpace(sections[0]) + "\n", strings.TrimSpace(sections[1]) + "\n", nil
}

// Plain returns an up file and a down file for each migration, by name.
func Plain(all []Migration) map[string]string {
	plain := map[string]string{}
	for _, m := range all {
		header := fmt.Sprintf("-- Code generated from %s.sql by go generate. DO NOT EDIT.\n-- Run it in one transaction.\n\n", m.Name)
		plain[m.Name+".up.sql"], plain[m.Name+".down.sql"] = header+m.Up, header+m.Down
	}
	return plain
}
