package jsonresult

import (
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// What is a struct today may have been a map when it was stored, so a name is given only
// if it looks like a field's.
var fieldName = regexp.MustCompile(`^[\pL_][\pL_-]{0,39}\d{0,3}$`)

// unreadBy finds a part of stored JSON, which is known to decode, that p has no place for.
// A marshaler may write members that it never needs back.
func unreadBy(p *plan, stored any) (found finding) {
	if !p.has(reflect.Struct, reflect.Array) || p.pointerMarshals {
		return nil
	}
	if p.Kind() == reflect.Pointer {
		return unreadBy(planFor(p.Elem()), stored)
	}
	list, _ := stored.([]any)
	if p.Kind() == reflect.Array && len(list) > p.Len() {
		return finding{": more elements are stored than the array holds"}
	}
	for i := 0; i < len(list) && found == nil; i++ {
		found = unreadBy(planFor(p.Elem()), list[i]).under("[]")
	}
	object, _ := stored.(map[string]any)
	for _, name := range slices.Sorted(maps.Keys(object)) {
		switch f := p.member(name); {
		case found != nil:
		case p.Kind() == reflect.Map:
			found = unreadBy(planFor(p.Elem()), object[name]).under("[]")
		case f != nil:
			found = unreadBy(planFor(f.Type), object[name]).under(f.path)
		case fieldName.MatchString(name):
			return finding{fmt.Sprintf(": no field reads the stored member %q", name)}
		default:
			return finding{": no field reads one of the stored members"}
		}
	}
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
