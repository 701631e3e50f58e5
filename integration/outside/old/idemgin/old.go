//go:build ignore

// Package old is the code that a service has before .ci/outside adds idemgin.
package old

import (
	"net/http"

	"github.com/gin-gonic/gin"
	"github.com/jackc/pgx/v5/pgxpool"
)

func Health(pool *pgxpool.Pool) gin.HandlerFunc {
	return func(c *gin.Context) {
		c.JSON(http.StatusOK, gin.H{"up": pool.Ping(c) == nil})
	}
}
