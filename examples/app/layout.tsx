import type { ReactNode } from "react";

export default function Layout({ children }: { children: ReactNode }): ReactNode {
  return (
    <html lang="en">
      <body style={{ fontFamily: "system-ui", maxWidth: 1000, margin: "auto", padding: 16 }}>
        <p>
          <a href="/report">Report</a> · <a href="/pricing">Pricing</a> · <a href="/account">Account</a>
        </p>
        {children}
      </body>
    </html>
  );
}
