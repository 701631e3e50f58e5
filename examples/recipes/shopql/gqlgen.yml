schema: [schema.graphql]
exec: {filename: exec_gen.go, package: shopql}
model: {filename: models_gen.go, package: shopql}
omit_complexity: true
omit_resolver_fields: true
omit_root_models: true
skip_mod_tidy: true
skip_validation: true
models:
  Order:
    fields:
      alike: {resolver: true}
