// Package record turns keys and results into the bytes that are stored, and back. None of these
// formulas may change. H is SHA-256 over its arguments, each preceded by its length as 8 bytes, big-endian.
//
//   - The column id is the first 16 bytes of H(operation, value).
//   - The advisory lock is the first 8 bytes of H(scope, id), as a signed big-endian integer.
//   - Key.Derive is the first 16 bytes of H("pgidem.derive", scope, operation, value, label), as a version 8 UUID.
//   - The additional data of an encrypted result is H("pgidem.result", scope, id, fingerprint), over those columns.
//   - A seal is AES-256-GCM with a random nonce of 12 bytes. Its key is HKDF-SHA256 of
//     H("pgidem.seal", scope, operation, value), with no salt or info.
//
// format.go lists the formats of the column result.
package record
