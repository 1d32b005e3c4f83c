import js from "@eslint/js";
import typescript from "typescript-eslint";

export default [
  { ignores: ["src/billing-api.ts"] },
  js.configs.recommended,
  ...typescript.configs.strict,
  { files: ["src/**"], rules: { "@typescript-eslint/explicit-function-return-type": "error" } },
];
