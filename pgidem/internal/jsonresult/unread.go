package jsonresult

import (
	"encoding/json"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// unreadBy moves past a value that is known to decode, unless it finds a part of it that p
// has no place for.
func unreadBy(p *plan, d *json.Decoder) (found finding) {
	for p.Kind() == reflect.Pointer && p.has&(structs|arrays) != 0 {
		p = planFor(p.Elem())
	}
	if p.has&(structs|arrays) == 0 || p.pointerMarshals {
		var stored json.RawMessage
		if d.Decode(&stored) != nil || p.has&structs == 0 {
			return nil
		}
		return renamed(p, stored)
	}
	first, _ := d.Token()
	if first != json.Delim('{') && first != json.Delim('[') {
		return nil
	}
	for i := 0; found == nil && d.More(); i++ {
		var key json.Token
		if first == json.Delim('{') {
			key, _ = d.Token()
		}
		switch name, _ := key.(string); {
		case p.Kind() == reflect.Array && i == p.Len():
			return finding{": more elements are stored than the array holds"}
		case p.Kind() != reflect.Struct:
			found = unreadBy(planFor(p.Elem()), d).under("[]")
		case p.member(name) == nil:
			return noField(name)
		default:
			f := p.member(name)
			found = unreadBy(planFor(f.Type), d).under(f.path)
		}
	}
	_, _ = d.Token() // the closing bracket
	return found
}

// member prefers an exact match to one that ignores case, as json.Unmarshal says it does.
func (p *plan) member(name string) (match *field) {
	for i := range p.fields {
		if f := &p.fields[i]; f.dropped == "" && (f.name == name || match == nil && strings.EqualFold(f.name, name)) {
			match = f
		}
	}
	return match
}

// renamed judges a type with a marshaler, which may write more than its fields, and not
// always the same. So a stray member counts only if a field that it writes has none.
func renamed(p *plan, stored []byte) (found finding) {
	var before map[string]json.RawMessage
	value := reflect.New(p.Type)
	if p.Kind() != reflect.Struct || json.Unmarshal(stored, &before) != nil || json.Unmarshal(stored, value.Interface()) != nil {
		return nil
	}
	now := members(value)
	if slices.ContainsFunc(p.fields, func(f field) bool { return now[f.name] != nil && before[f.name] == nil }) {
		for _, name := range slices.Sorted(maps.Keys(before)) {
			if now[name] == nil && p.member(name) == nil {
				return noField(name)
			}
		}
	}
	return nil
}

// What is a struct today may have been a map when it was stored, so a name is given only
// if it looks like a field's.
var fieldName = regexp.MustCompile(`^[\pL_][\pL_-]{0,39}\d{0,3}$`)

func noField(name string) finding {
	if !fieldName.MatchString(name) {
		return finding{": no field reads one of the stored members"}
	}
	return finding{fmt.Sprintf(": no field reads the stored member %q", name)}
}
