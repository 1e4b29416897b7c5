// Prints the names that `require` gives for an entry point, and those for which `import` gives the same value.
import { createRequire } from 'node:module';

const required = createRequire(import.meta.url)(process.argv[2]);
const imported = await import(process.argv[2]);
const names = Object.keys(required);
console.log(JSON.stringify({ names, shared: names.filter((name) => imported[name] === required[name]) }));
