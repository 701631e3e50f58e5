// Package recipes holds the code of docs/recipes.md. Its tests run each recipe, and show what
// goes wrong without it.
package recipes
