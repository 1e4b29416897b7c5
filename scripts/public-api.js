// Reads the public API from the compiled type declarations.
const { resolve } = require('node:path');

const ts = require('typescript');

function isPublic(member) {
  const hidden = member.name !== undefined && ts.isPrivateIdentifier(member.name);
  return !hidden && !(ts.getCombinedModifierFlags(member) & ts.ModifierFlags.Private);
}

/** Calls `visit` for a node and all below it, except private members. */
function walk(node, visit) {
  if (ts.isClassElement(node) && !isPublic(node)) return;
  visit(node);
  ts.forEachChild(node, (child) => walk(child, visit));
}

/**
 * For the package in `root`: `entries` maps each entry point to what it exports, as `{ name, target, isValue }`, and
 * `declarations` holds the statements that declare those, or a type that they mention, sorted by name.
 */
function readPublicApi(root) {
  const manifest = require(resolve(root, 'package.json'));
  const files = new Map();
  for (const [path, { types }] of Object.entries(manifest.exports)) {
    if (types !== undefined) files.set(manifest.name + path.slice(1), resolve(root, types));
  }
  const program = ts.createProgram([...files.values()], { module: ts.ModuleKind.Node16, types: [], noLib: true });
  const checker = program.getTypeChecker();
  const targetOf = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol);

  const found = new Map();
  function collect(symbol) {
    for (const declaration of symbol.declarations ?? []) {
      const statement = ts.isVariableDeclaration(declaration) ? declaration.parent.parent : declaration;
      const file = statement.parent;
      if (!file || !ts.isSourceFile(file) || program.isSourceFileFromExternalLibrary(file)) continue;
      if (found.has(statement)) continue;
      found.set(statement, symbol.name);
      walk(statement, (node) => {
        const mentioned = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
        if (mentioned) collect(targetOf(mentioned));
      });
    }
  }

  const byName = (a, b) => a.localeCompare(b, 'en');
  const entries = new Map();
  for (const [entry, path] of files) {
    const source = program.getSourceFile(path);
    if (source === undefined) throw new Error(`${path} is missing: run "npm run compile" first`);
    const symbols = checker.getExportsOfModule(checker.getSymbolAtLocation(source));
    symbols.map(targetOf).forEach(collect);
    const values = require(path.replace(/\.d\.ts$/, '.js'));
    const exported = symbols.map((symbol) => {
      return { name: symbol.name, target: targetOf(symbol).name, isValue: symbol.name in values };
    });
    entries.set(
      entry,
      exported.sort((a, b) => byName(a.name, b.name)),
    );
  }
  return { entries, declarations: [...found.keys()].sort((a, b) => byName(found.get(a), found.get(b))) };
}

module.exports = { isPublic, readPublicApi, walk };
