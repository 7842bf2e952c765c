// The OpenAPI page. Left to itself, Swagger UI would send the schema to an online validator.
SwaggerUIBundle({ url: "openapi.json", dom_id: "#swagger", deepLinking: true, validatorUrl: null });
