package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
)

// A charge is the provider's final answer. A decline is a value and not an error, so that Call stores it.
type charge struct {
	ID       string
	Declined bool
}

// provider is the client of the payment API.
type provider struct {
	url string
	// crashes ends the process at the worst moment: the money has moved, and nothing here says so.
	crashes bool
}

func (c provider) charge(ctx context.Context, key string, p payment) (result charge, err error) {
	body, _ := json.Marshal(p) // cannot fail
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url, bytes.NewReader(body))
	if err != nil {
		return result, err
	}
	req.Header.Set("Idempotency-Key", key)
	response, err := http.DefaultClient.Do(req)
	if err != nil {
		return result, err
	}
	if c.crashes {
		os.Exit(9)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return result, fmt.Errorf("the payment API answered %s", response.Status)
	}
	err = json.NewDecoder(response.Body).Decode(&result)
	return result, err
}
