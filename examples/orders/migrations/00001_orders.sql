-- +goose Up
CREATE SCHEMA shop;

CREATE TABLE shop.orders (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant   text NOT NULL,
    item     text NOT NULL,
    quantity integer NOT NULL
);

CREATE TABLE shop.refunds (
    id       bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    order_id bigint NOT NULL REFERENCES shop.orders
);

CREATE TABLE shop.uploads (
    id     bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    tenant text NOT NULL,
    size   bigint NOT NULL,
    sha256 text NOT NULL
);

-- +goose Down
DROP SCHEMA shop CASCADE;
