// Package shopql is what gqlgen generates from schema.graphql.
package shopql
