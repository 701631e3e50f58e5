-- name: CreateOrder :one
INSERT INTO shop.orders (tenant, item, quantity) VALUES ($1, $2, $3) RETURNING id, item, quantity;

-- name: ListOrders :many
SELECT id, item, quantity FROM shop.orders WHERE tenant = $1 ORDER BY id DESC LIMIT 100;

-- name: CreateRefund :one
INSERT INTO shop.refunds (order_id)
SELECT o.id FROM shop.orders o WHERE o.id = $1 AND o.tenant = $2
RETURNING id, order_id;

-- name: CreateUpload :one
INSERT INTO shop.uploads (tenant, size, sha256) VALUES ($1, $2, $3) RETURNING id, size, sha256;
