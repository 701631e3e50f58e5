type: google.api.Service
config_version: 3
http:
  rules:
    - selector: shop.v1.Shop.CreateOrder
      post: /v1/orders
      body: "*"
    - selector: shop.v1.Shop.GetOrder
      get: /v1/orders/{id}
