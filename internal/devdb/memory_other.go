//go:build !linux

package devdb

func memoryDir() string { return "" }
