// Package suite tests idemgrpc and idemconnect with real clients, alone and together. It
// is in this module because neither of theirs may require the other's framework.
package suite
