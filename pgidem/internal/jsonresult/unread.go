package jsonresult

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"regexp"
	"strings"
)

const space = " \t\r\n"

// A scanner walks JSON that is known to be valid. DisallowUnknownFields would not do:
// it gives no path, misses what overflows an array, and fails for the members that a
// marshaler derives.
type scanner struct {
	data []byte
	at   int
}

// unread moves past a value, unless it finds a part of it that p has no place for.
func (s *scanner) unread(p *plan) string {
	for p.Kind() == reflect.Pointer && p.has&fixedShapes != 0 {
		p = p.elem
	}
	switch first := s.peek(); {
	case p.has&fixedShapes == 0 || first != '{' && first != '[':
		s.skip()
	case p.pointerMarshals:
		// It may write more than its fields, such as their sum.
		start := s.at
		s.skip()
		return notRewritten(p, s.data[start:s.at])
	case first == '[':
		for i := 0; s.more(); i++ {
			if p.Kind() == reflect.Array && i == p.Len() {
				return ": more elements are stored than the array holds"
			}
			if found := s.unread(p.elem); found != "" {
				return "[]" + found
			}
		}
	default:
		for s.more() {
			step, elem := "[]", p.elem
			if name := s.name(); p.Kind() == reflect.Struct {
				f := p.member(name)
				if f == nil {
					return noField(string(name))
				}
				step, elem = f.path, f.plan
			}
			if found := s.unread(elem); found != "" {
				return step + found
			}
		}
	}
	return ""
}

func (p *plan) member(name []byte) *field {
	if f := p.members[string(name)]; f != nil {
		return f
	}
	for i := range p.fields {
		if f := &p.fields[i]; f.plan != nil && strings.EqualFold(f.name, string(name)) {
			return f
		}
	}
	return nil
}

// notRewritten finds a member that a marshaler with no unmarshaler neither reads from
// stored nor writes again.
func notRewritten(p *plan, stored []byte) string {
	if p.Kind() != reflect.Struct {
		return ""
	}
	value := reflect.New(p.Type)
	var again map[string]json.RawMessage
	if json.Unmarshal(stored, value.Interface()) != nil || json.Unmarshal(marshal(value), &again) != nil {
		return ""
	}
	for s := (scanner{data: stored}); s.more(); s.skip() {
		if name := s.name(); again[string(name)] == nil && p.member(name) == nil {
			return noField(string(name))
		}
	}
	return ""
}

// What is a struct today may have been a map when it was stored, so a name is given only
// if it looks like a field's.
var fieldName = regexp.MustCompile(`^[\pL_][\pL_-]{0,39}\d{0,3}$`)

func noField(name string) string {
	if !fieldName.MatchString(name) {
		return ": no field reads one of the stored members"
	}
	return fmt.Sprintf(": no field reads the stored member %q", name)
}

func (s *scanner) peek() byte {
	for s.data[s.at] <= ' ' {
		s.at++
	}
	return s.data[s.at]
}

// more moves past the bracket or comma ahead, and reports whether an element follows.
func (s *scanner) more() bool {
	mark := s.peek()
	if s.at++; mark == '{' || mark == '[' {
		if mark = s.peek(); mark == '}' || mark == ']' {
			s.at++
		}
	}
	return mark != '}' && mark != ']'
}

// name moves past a member's name and colon.
func (s *scanner) name() []byte {
	s.peek()
	start := s.at
	s.skipString()
	quoted := s.data[start:s.at]
	s.peek()
	s.at++
	if bytes.IndexByte(quoted, '\\') < 0 {
		return quoted[1 : len(quoted)-1]
	}
	var name string
	_ = json.Unmarshal(quoted, &name) // it is valid
	return []byte(name)
}

// skip moves past a value.
func (s *scanner) skip() {
	if s.peek() == '"' {
		s.skipString()
		return
	}
	for depth := 0; s.at < len(s.data); s.at++ {
		switch s.data[s.at] {
		case '"':
			s.skipString()
			s.at--
		case '{', '[':
			depth++
		case ',':
			if depth == 0 {
				return
			}
		case '}', ']':
			if depth == 0 {
				return
			}
			depth--
		}
	}
}

func (s *scanner) skipString() {
	for s.at++; s.data[s.at] != '"'; s.at++ {
		if s.data[s.at] == '\\' {
			s.at++
		}
	}
	s.at++
}
