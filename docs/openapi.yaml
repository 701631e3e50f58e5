# The header and the errors of idemhttp, on default settings. Merge components into your own
# description, and refer to them from each operation as /orders does.
openapi: 3.1.0
info:
  title: Idempotent requests
  version: "1"
paths:
  /orders:
    post:
      parameters:
        - $ref: "#/components/parameters/IdempotencyKey"
      responses:
        "201":
          description: The order was created, by this request or by an earlier one with the same key.
          headers:
            Idempotent-Replayed:
              $ref: "#/components/headers/IdempotentReplayed"
        "400":
          $ref: "#/components/responses/IdempotencyBadRequest"
        "409":
          $ref: "#/components/responses/IdempotencyConflict"
        "413":
          $ref: "#/components/responses/IdempotencyTooLarge"
        "500":
          $ref: "#/components/responses/IdempotencyInternalError"
        "503":
          $ref: "#/components/responses/IdempotencyUnavailable"
components:
  parameters:
    IdempotencyKey:
      name: Idempotency-Key
      in: header
      required: false # true with Config.RequireKey
      description: A random UUID that is the same for each retry of one request. It is remembered for 24 hours.
      schema:
        type: string
        minLength: 1
        maxLength: 255
  headers:
    IdempotentReplayed:
      description: Sent with the stored response of an earlier request.
      schema:
        type: string
        enum: ["true"]
    RetryAfter:
      description: The seconds to wait before a retry.
      schema:
        type: integer
  responses:
    IdempotencyBadRequest:
      description: The key is missing (idempotency_key_missing) or invalid (idempotency_key_invalid), or the body broke off (request_unreadable).
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/IdempotencyProblem"
    IdempotencyConflict:
      description: An earlier try is still running (idempotency_key_in_flight), so retry. Or the key was used for another request (idempotency_key_reused), so do not.
      headers:
        Retry-After:
          $ref: "#/components/headers/RetryAfter"
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/IdempotencyProblem"
    IdempotencyTooLarge:
      description: The body is over the limit (request_too_large).
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/IdempotencyProblem"
    IdempotencyInternalError:
      description: The server failed (internal_error). Retry with the same key.
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/IdempotencyProblem"
    IdempotencyUnavailable:
      description: The request may or may not have taken effect (unavailable). Retry with the same key.
      headers:
        Retry-After:
          $ref: "#/components/headers/RetryAfter"
      content:
        application/problem+json:
          schema:
            $ref: "#/components/schemas/IdempotencyProblem"
  schemas:
    IdempotencyProblem:
      type: object
      required: [type, title, status, detail, code]
      properties:
        type:
          type: string
        title:
          type: string
        status:
          type: integer
        detail:
          type: string
        code:
          type: string
          description: Later versions may add codes.
          examples:
            - idempotency_key_missing
            - idempotency_key_invalid
            - idempotency_key_reused
            - idempotency_key_in_flight
            - request_unreadable
            - request_too_large
            - internal_error
            - unavailable
